"""An account's saved work, which MISR stores: queries, result sets and its latest searches."""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from datetime import UTC, datetime
from time import time_ns
from typing import Literal, TypeVar

from common.bus.accounts import (
    ANONYMOUS,
    MAX_LOGGED_SEARCHES,
    MAX_SAVED_NAME_CHARACTERS,
    MAX_SAVED_QUERY_CHARACTERS,
    DeletedReply,
    DeleteLoggedRequest,
    DeleteSavedRequest,
    FetchSetRequest,
    ListSavedRequest,
    LoggedSearchEntry,
    LogSearchRequest,
    SavedQueryEntry,
    SavedSetEntry,
    SavedWorkReply,
    SavedWorkRequest,
    SaveQueryRequest,
    SaveSetRequest,
)
from common.bus.jobs import DoneReply
from common.frontend.permissions import Permissions
from common.model.diagnostics import Condition, DiagnosticError
from common.model.retrieval import ResultSet

T = TypeVar("T")

_VALID_NAME = re.compile(rf"[^\x00-\x1f\x7f-\x9f\ud800-\udfff]{{1,{MAX_SAVED_NAME_CHARACTERS}}}")
_VALID_QUERY = re.compile(rf"[^\x00\ud800-\udfff]{{1,{MAX_SAVED_QUERY_CHARACTERS}}}")


class SavedWorkMixin(ABC):
    """`FleetSession`'s methods for saved work.

    Names ignore case, and saving under an existing name replaces what was there. Unrelated people
    share the anonymous account, so it saves nothing, and each of its sessions has its own log.
    A `delete_` method says whether there was anything to delete.
    """

    _anonymous_log: tuple[LoggedSearchEntry, ...] = ()
    _last_log_id = 0

    @abstractmethod
    async def detach(self, name: str) -> ResultSet: ...

    @abstractmethod
    async def attach(self, name: str, result: ResultSet) -> None: ...

    @property
    @abstractmethod
    def permissions(self) -> Permissions: ...

    @abstractmethod
    async def _call_misr(self, reply_type: type[T], request: SavedWorkRequest) -> T: ...

    async def save_query(self, name: str, text: str) -> None:
        account = self._saving_account()
        if not _VALID_QUERY.fullmatch(text):
            raise _invalid_input(f"a query is text of 1 to {MAX_SAVED_QUERY_CHARACTERS} characters")
        await self._call_misr(DoneReply, SaveQueryRequest(account, _valid_name(name), text))

    async def saved_queries(self) -> Sequence[SavedQueryEntry]:
        return (await self._list_saved("queries")).queries

    async def delete_query(self, name: str) -> bool:
        return await self._delete(
            DeleteSavedRequest(self._saving_account(), "queries", _valid_name(name))
        )

    async def save_set(self, set_name: str, as_name: str) -> None:
        account, name = self._saving_account(), _valid_name(as_name)
        await self._call_misr(DoneReply, SaveSetRequest(account, name, await self.detach(set_name)))

    async def saved_sets(self) -> Sequence[SavedSetEntry]:
        return (await self._list_saved("sets")).sets

    async def restore_set(self, saved_name: str, set_name: str) -> int:
        """Make a saved set one of this session's, and return how many records it has."""
        request = FetchSetRequest(self._saving_account(), _valid_name(saved_name))
        result = await self._call_misr(ResultSet, request)
        await self.attach(set_name, result)
        return result.count

    async def delete_saved_set(self, name: str) -> bool:
        return await self._delete(
            DeleteSavedRequest(self._saving_account(), "sets", _valid_name(name))
        )

    async def log_search(self, text: str, databases: Sequence[str], hits: int) -> None:
        """Add a search to the log, unless it is too long or not text: a part is another query."""
        account = self._account_name()
        if not _VALID_QUERY.fullmatch(text):
            return
        self._last_log_id = max(self._last_log_id + 1, time_ns() // 1_000)
        search = LoggedSearchEntry(
            self._last_log_id, text, tuple(databases), hits, datetime.now(UTC)
        )
        if account == ANONYMOUS:
            self._anonymous_log = (search, *self._anonymous_log)[:MAX_LOGGED_SEARCHES]
        else:
            await self._call_misr(DoneReply, LogSearchRequest(account, search))

    async def search_log(self) -> Sequence[LoggedSearchEntry]:
        """The logged searches, the latest first."""
        if self._account_name() == ANONYMOUS:
            return self._anonymous_log
        return (await self._list_saved("searches")).searches

    async def delete_logged_search(self, entry_id: int | None) -> bool:
        """Delete one entry, or with None all of them."""
        if entry_id is not None and not 0 <= entry_id < 2**63:
            return False
        if (account := self._account_name()) != ANONYMOUS:
            return await self._delete(DeleteLoggedRequest(account, entry_id))
        before = self._anonymous_log
        self._anonymous_log = tuple(entry for entry in before if entry_id not in (None, entry.id))
        return len(self._anonymous_log) < len(before)

    async def _list_saved(self, kind: Literal["queries", "sets", "searches"]) -> SavedWorkReply:
        return await self._call_misr(SavedWorkReply, ListSavedRequest(self._account_name(), kind))

    async def _delete(self, request: DeleteSavedRequest | DeleteLoggedRequest) -> bool:
        return (await self._call_misr(DeletedReply, request)).existed

    def _account_name(self) -> str:
        return self.permissions.account.name

    def _saving_account(self) -> str:
        if (account := self._account_name()) == ANONYMOUS:
            cause = "the anonymous account keeps no queries or sets; sign in"
            raise DiagnosticError(Condition.EXTENDED_SERVICE_NOT_AUTHORISED, cause)
        return account


def _valid_name(name: str) -> str:
    if not _VALID_NAME.fullmatch(name := name.strip()):
        raise _invalid_input(f"a name is one line of 1 to {MAX_SAVED_NAME_CHARACTERS} characters")
    return name


def _invalid_input(cause: str) -> DiagnosticError:
    return DiagnosticError(Condition.EXTENDED_SERVICE_EXECUTION_FAILED, cause)
