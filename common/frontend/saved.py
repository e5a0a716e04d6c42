"""What a session's account keeps between visits: queries, result sets and its latest searches."""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from datetime import UTC, datetime
from time import time_ns
from typing import TypeVar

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

_NAME = re.compile(rf"[^\x00-\x1f\x7f-\x9f\ud800-\udfff]{{1,{MAX_SAVED_NAME_CHARACTERS}}}")
_TEXT = re.compile(rf"[^\x00\ud800-\udfff]{{1,{MAX_SAVED_QUERY_CHARACTERS}}}")


class SavedWorkMixin(ABC):
    """Names ignore case, and saving under one that is taken replaces what it held.

    Strangers share the anonymous account, so it saves nothing and each session has its own log.
    A `delete_` method says whether there was anything to delete.
    """

    _own_log: tuple[LoggedSearchEntry, ...] = ()
    _last_logged = 0

    @abstractmethod
    async def detach(self, name: str) -> ResultSet: ...

    @abstractmethod
    async def attach(self, name: str, result: ResultSet) -> None: ...

    @abstractmethod
    def _permit(self) -> Permissions: ...

    @abstractmethod
    async def _ask_misr(self, kind: type[T], ask: SavedWorkRequest) -> T: ...

    async def save_query(self, name: str, text: str) -> None:
        account = self._saver()
        if not _TEXT.fullmatch(text):
            raise _unfit(f"a query is text of 1 to {MAX_SAVED_QUERY_CHARACTERS} characters")
        await self._ask_misr(DoneReply, SaveQueryRequest(account, _checked(name), text))

    async def saved_queries(self) -> Sequence[SavedQueryEntry]:
        return (
            await self._ask_misr(SavedWorkReply, ListSavedRequest(self._account(), "queries"))
        ).queries

    async def delete_query(self, name: str) -> bool:
        return await self._delete(DeleteSavedRequest(self._saver(), "queries", _checked(name)))

    async def save_set(self, set_name: str, as_name: str) -> None:
        account, name = self._saver(), _checked(as_name)
        await self._ask_misr(DoneReply, SaveSetRequest(account, name, await self.detach(set_name)))

    async def saved_sets(self) -> Sequence[SavedSetEntry]:
        return (
            await self._ask_misr(SavedWorkReply, ListSavedRequest(self._account(), "sets"))
        ).sets

    async def restore_set(self, saved_name: str, set_name: str) -> int:
        """Make a saved set one of this session's, and return how many records it has."""
        result = await self._ask_misr(
            ResultSet, FetchSetRequest(self._saver(), _checked(saved_name))
        )
        await self.attach(set_name, result)
        return result.count

    async def delete_saved_set(self, name: str) -> bool:
        return await self._delete(DeleteSavedRequest(self._saver(), "sets", _checked(name)))

    async def log_search(self, text: str, databases: Sequence[str], hits: int) -> None:
        """A text that could not be saved is left out, since a part of it is another query."""
        account = self._account()
        if not _TEXT.fullmatch(text):
            return
        self._last_logged = max(self._last_logged + 1, time_ns() // 1_000)
        search = LoggedSearchEntry(
            self._last_logged, text, tuple(databases), hits, datetime.now(UTC)
        )
        if account == ANONYMOUS:
            self._own_log = (search, *self._own_log)[:MAX_LOGGED_SEARCHES]
        else:
            await self._ask_misr(DoneReply, LogSearchRequest(account, search))

    async def search_log(self) -> Sequence[LoggedSearchEntry]:
        """The latest first."""
        if (account := self._account()) == ANONYMOUS:
            return self._own_log
        return (
            await self._ask_misr(SavedWorkReply, ListSavedRequest(account, "searches"))
        ).searches

    async def delete_logged_search(self, entry_id: int | None) -> bool:
        """None empties the log."""
        if entry_id is not None and not 0 <= entry_id < 2**63:
            return False
        if (account := self._account()) != ANONYMOUS:
            return await self._delete(DeleteLoggedRequest(account, entry_id))
        before = self._own_log
        self._own_log = tuple(each for each in before if entry_id not in (None, each.id))
        return len(self._own_log) < len(before)

    async def _delete(self, ask: DeleteSavedRequest | DeleteLoggedRequest) -> bool:
        return (await self._ask_misr(DeletedReply, ask)).existed

    def _account(self) -> str:
        return self._permit().account.name

    def _saver(self) -> str:
        if (account := self._account()) == ANONYMOUS:
            cause = "the anonymous account keeps no queries or sets; sign in"
            raise DiagnosticError(Condition.EXTENDED_SERVICE_NOT_AUTHORISED, cause)
        return account


def _checked(name: str) -> str:
    if not _NAME.fullmatch(name := name.strip()):
        raise _unfit(f"a name is one line of 1 to {MAX_SAVED_NAME_CHARACTERS} characters")
    return name


def _unfit(cause: str) -> DiagnosticError:
    return DiagnosticError(Condition.EXTENDED_SERVICE_EXECUTION_FAILED, cause)
