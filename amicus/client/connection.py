"""`connect` and `Connection`, the entry points of the Python API."""

import ssl
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache
from typing import Self

from amicus.client import operations, queries
from amicus.client.errors import Diagnostic, QuerySyntaxError
from amicus.client.link import ServerLink, open_remote
from amicus.client.queries import ScanTerm, Sort
from amicus.client.results import Results
from amicus.client.session import BlockingSession, run_blocking
from common.bus.accounts import MAX_LOGGED_SEARCHES, MAX_SAVED_QUERY_CHARACTERS
from common.model.query import set_names
from common.protocols import apm
from common.protocols.apm import LoggedSearch, SavedQuery, SavedSet
from common.query.saved_query import to_saved_query
from common.runtime.addresses import parse_address
from common.runtime.settings.targets import TargetProfile


def connect(
    address: str,
    *,
    user: str | None = None,
    password: str | None = None,
    group: str | None = None,
    timeout: float = 30,
    tls: ssl.SSLContext | bool = False,
    syntax: str | None = None,
    element_set: str | None = None,
    charset: str | None = None,
    indexes: Mapping[str, str] | None = None,
) -> "Connection":
    """Connect to `host:port/Database`. `apm:` before an AMICUS host adds saved work and targets.

    `timeout` is in seconds, for each answer. `syntax` is "marc21", "canmarc", "unimarc", "marcxml"
    or an OID. `charset` is the server's character set, if it is not Unicode and cannot be detected
    from its records. `indexes` gives the server's attributes for CCL names: {"TW": "1=4 4=6"}.
    """
    if not timeout > 0:
        raise ValueError("timeout must be more than 0 seconds")
    target = TargetProfile(
        address,
        user=user or "",
        password=password or "",
        group=group or "",
        syntax=syntax,
        element_set=element_set or "",
        charset=charset,
        indexes=dict(indexes or {}),
        timeout_seconds=timeout,
    )
    parsed = parse_address(address)
    return Connection(run_blocking(open_remote(parsed.server, target, tls or parsed.tls)))


class Connection:
    """A connection to a Z39.50 server, made by `connect`.

    Threads may share one, and their requests run in turn. Its failures are all `Error`s. Saved
    queries, saved sets and `targets` need an `apm:` address, and their names ignore case.
    """

    def __init__(self, line: ServerLink) -> None:
        self._session = BlockingSession(line)
        self._databases = line.profile.databases
        self._local_log: tuple[LoggedSearch, ...] = ()  # used when the server keeps no log

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Connection to {self._session.link.profile.name}/{'+'.join(self._databases)}>"

    def close(self) -> None:
        self._session.close()

    @property
    def databases(self) -> tuple[str, ...]:
        """The databases that are searched. Set it to a name, or to several."""
        return self._databases

    @databases.setter
    def databases(self, names: str | Sequence[str]) -> None:
        if not names:
            raise ValueError("name at least one database")
        self._databases = (names,) if isinstance(names, str) else tuple(names)

    def search(
        self,
        query: str | ScanTerm | None = None,
        *,
        cql: str | None = None,
        pqf: str | None = None,
        sort: Sort = (),
    ) -> Results:
        """Search in CCL, or by keyword in CQL or PQF. `sort` is as for `Results.sort`."""
        session = self._session
        with session.lock:
            keys = queries.parse_sort_keys(sort, session.standard_indexes)
            if isinstance(query, ScanTerm):
                results = session.search_term(query, keys)
            else:
                language, text = queries.select_query(query, cql, pqf)
                if language == "ccl":
                    text = self._expand_saved_queries(text)
                tree, query_keys = session.parse(language, text)
                text = to_saved_query(language, text)
                results = session.search(tree, text, self._databases, keys or query_keys)
            with suppress(Diagnostic):  # the search has succeeded, even if it cannot be logged
                self._log_search(results)
            return results

    def scan(
        self,
        start: str | ScanTerm | None = None,
        *,
        cql: str | None = None,
        pqf: str | None = None,
        count: int = 20,
        position: int = 1,
    ) -> list[ScanTerm]:
        """Up to `count` terms of an index, from a start such as "AU smith" or an earlier term.

        The start is at `position`: 0 gives the terms after it, and `count + 1` those before it.
        """
        session = self._session
        if isinstance(start, ScanTerm):
            starts, databases = [start._query], start._databases
        else:
            language, text = queries.select_query(start, cql, pqf)
            table = session.indexes_for(language, text, scan=True)
            starts, databases = queries.parse_scan_start(language, text, table), self._databases
        return session.run(
            lambda: operations.scan(session.link.session, databases, starts, count, position)
        )

    def save_query(self, name: str, query: str) -> None:
        """Save some CCL, which later queries can include as `@name`. It may name no result set."""
        text = self._expand_saved_queries(query)
        tree, _keys = self._session.parse("ccl", text)
        if set_names(tree):
            raise QuerySyntaxError("a saved query cannot name a result set", text, 0)
        self._session.call_apm(apm.SaveQueryOp(name, to_saved_query("ccl", text)))

    def saved_queries(self) -> Sequence[SavedQuery]:
        return self._session.call_apm(apm.SavedQueriesOp()).queries

    def delete_query(self, name: str) -> bool:
        """Delete a saved query, and return whether it existed."""
        return self._session.call_apm(apm.DeleteQueryOp(name)).existed

    def save_set(self, name: str, results: Results) -> None:
        """Save these records, in this order, for `restore_set`."""
        self._session.call_apm(apm.SaveSetOp(name, self._session.name_of(results)))

    def saved_sets(self) -> Sequence[SavedSet]:
        return self._session.call_apm(apm.SavedSetsOp()).sets

    def restore_set(self, name: str) -> Results:
        """A new result set of the records that `save_set` saved."""
        with self._session.lock:
            matches = (
                saved.databases
                for saved in self.saved_sets()
                if saved.name.casefold() == name.casefold()
            )
            return self._session.restore(name, next(matches, ()))

    def delete_saved_set(self, name: str) -> bool:
        """Delete a saved set, and return whether it existed."""
        return self._session.call_apm(apm.DeleteSavedSetOp(name)).existed

    def search_log(self) -> Sequence[LoggedSearch]:
        """The last 25 searches, the latest first: the account's, or else this connection's."""
        if self._session.link.is_direct_apm:
            return self._session.call_apm(apm.SearchLogOp()).searches
        return self._local_log

    def delete_logged_search(self, id: int | None) -> bool:
        """Delete one entry of the log, or with None all. Returns whether there was any."""
        if self._session.link.is_direct_apm:
            return self._session.call_apm(apm.DeleteLoggedSearchOp(id)).existed
        before = self._local_log
        self._local_log = tuple(entry for entry in before if id not in (None, entry.id))
        return len(self._local_log) < len(before)

    def targets(self) -> dict[str, str]:
        """The servers that the gateway lets this account reach: their labels, by name."""
        profiles = self._session.call_apm(apm.TargetsOp()).targets
        return {profile.name: profile.label for profile in profiles}

    def _expand_saved_queries(self, text: str) -> str:
        if self._session.link.call_apm is None:
            return text

        @cache
        def texts_by_name() -> dict[str, str]:
            return {saved.name.casefold(): saved.text for saved in self.saved_queries()}

        return queries.expand_saved_queries(text, texts_by_name)

    def _log_search(self, results: Results) -> None:
        text, databases, hits = results.query, results.databases, len(results)
        if not self._session.link.is_direct_apm:
            entry = LoggedSearch(results.number, text, databases, hits, datetime.now(UTC))
            self._local_log = (entry, *self._local_log)[:MAX_LOGGED_SEARCHES]
        elif len(text) <= MAX_SAVED_QUERY_CHARACTERS:
            self._session.call_apm(apm.LogSearchOp(text, databases, hits))


def session_of(connection: Connection) -> BlockingSession:
    """The session behind a connection, for the shell. It is no part of the public API."""
    return connection._session
