"""A session's named result sets, and the removal of result rows that are no longer used."""

from collections.abc import Callable, Sequence

from msgspec import Struct

from common.bus.client import BusClient, decode_outcome
from common.bus.jobs import DiscardJob, DoneReply
from common.frontend.permissions import DatabaseSelection, Permissions
from common.model.diagnostics import Condition, DiagnosticError, ResultSetQuotaError
from common.model.retrieval import ResultOwner, ResultSet

MAX_NAME_CHARACTERS = 255


class NamedSet(Struct, frozen=True):
    result: ResultSet
    selection: DatabaseSelection
    size: int


class SessionSets:
    def __init__(self, discard: Callable[[int], None]) -> None:
        self._discard = discard
        self._sets: dict[str, NamedSet] = {}
        self._bytes = 0
        self._names_of_row: dict[int, int] = {}  # a PIQ may answer with a set that it was given

    def __contains__(self, name: str) -> bool:
        return name in self._sets

    def get(self, name: str, permissions: Permissions) -> NamedSet:
        found = self._sets.get(name)
        if found is None or not permissions.covers(found.result.scope):
            raise DiagnosticError(Condition.RESULT_SET_DOES_NOT_EXIST, name)
        return found

    def check_room(self, name: str, permissions: Permissions) -> None:
        if name in self._sets:
            return
        if len(name) > MAX_NAME_CHARACTERS:
            cause = f"longer than {MAX_NAME_CHARACTERS} characters"
            raise DiagnosticError(Condition.ILLEGAL_RESULT_SET_NAME, cause)
        if len(self._sets) >= permissions.result_sets:
            raise DiagnosticError(Condition.TOO_MANY_RESULT_SETS, permissions.result_sets)

    def put(
        self, name: str, result: ResultSet, selection: DatabaseSelection, permissions: Permissions
    ) -> None:
        """Keep a set in place of any other of its name, or else discard it and refuse."""
        new = NamedSet(result, selection, max(result.size, len(result.members) + len(result.order)))
        old = self._sets.get(name)
        self._bytes += new.size
        if result.row is not None:
            self._names_of_row[result.row] = self._names_of_row.get(result.row, 0) + 1
        try:
            self.check_room(name, permissions)
            if self._bytes - (old.size if old else 0) > permissions.result_set_bytes:
                megabytes = permissions.settings.limits.result_set_megabytes
                cause = f"result sets would hold more than {megabytes} MB; delete some"
                raise ResultSetQuotaError(Condition.RESOURCES_EXHAUSTED, cause)
        except DiagnosticError:
            self._release(new)
            raise
        self._sets[name] = new
        if old:
            self._release(old)

    def remove(self, name: str) -> bool:
        old = self._sets.pop(name, None)
        if old:
            self._release(old)
        return old is not None

    def names(self) -> Sequence[str]:
        return list(self._sets)

    def _release(self, named: NamedSet) -> None:
        self._bytes -= named.size
        if (row := named.result.row) is not None:
            self._names_of_row[row] -= 1
            if not self._names_of_row[row]:
                del self._names_of_row[row]
                self._discard(row)


MAX_BATCH = 5_000
DISCARD_SECONDS = 60


class ResultSweeper:
    def __init__(self, mir: BusClient, front: ResultOwner) -> None:
        self.rows: list[int] = []
        self.sessions: list[ResultOwner] = []
        self._mir = mir
        self._restarted: ResultOwner | None = front

    async def sweep(self) -> None:
        """If this fails, everything stays for the next time."""
        while self.rows or self.sessions or self._restarted:
            job = DiscardJob(
                tuple(self.rows[:MAX_BATCH]), tuple(self.sessions[:MAX_BATCH]), self._restarted
            )
            decode_outcome(DoneReply, (await self._mir.request(job, DISCARD_SECONDS)).outcome)
            del self.rows[: len(job.rows)], self.sessions[: len(job.sessions)]
            self._restarted = None
            if max(len(job.rows), len(job.sessions)) < MAX_BATCH:
                return
