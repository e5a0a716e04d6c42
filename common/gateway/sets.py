"""A session's result sets. Their handles live only here, so they are private and outlast MIR."""

from collections.abc import Callable, Sequence

from msgspec import Struct

from common.gateway.permit import Permit, Selection
from common.retrieval.diagnostics import Condition, Refusal
from common.retrieval.model import ResultSet

MAX_NAME_CHARACTERS = 255


class NamedSet(Struct, frozen=True):
    result: ResultSet
    selection: Selection
    size: int


class Sets:
    def __init__(self, discard: Callable[[int], None]) -> None:
        self._discard = discard
        self._sets: dict[str, NamedSet] = {}
        self._bytes = 0
        self._names_of_row: dict[int, int] = {}  # a PIQ may answer with a set that it was given

    def __contains__(self, name: str) -> bool:
        return name in self._sets

    def get(self, name: str, permit: Permit) -> NamedSet:
        found = self._sets.get(name)
        if found is None or not permit.covers(found.result.scope):
            raise Refusal(Condition.RESULT_SET_DOES_NOT_EXIST, name)
        return found

    def check_room(self, name: str, permit: Permit) -> None:
        if name in self._sets:
            return
        if len(name) > MAX_NAME_CHARACTERS:
            cause = f"longer than {MAX_NAME_CHARACTERS} characters"
            raise Refusal(Condition.ILLEGAL_RESULT_SET_NAME, cause)
        if len(self._sets) >= permit.result_sets:
            raise Refusal(Condition.TOO_MANY_RESULT_SETS, permit.result_sets)

    def put(self, name: str, result: ResultSet, selection: Selection, permit: Permit) -> None:
        """Keep a set in place of any other of its name, or else discard it and refuse."""
        new = NamedSet(result, selection, max(result.size, len(result.members) + len(result.order)))
        old = self._sets.get(name)
        self._bytes += new.size
        if result.row is not None:
            self._names_of_row[result.row] = self._names_of_row.get(result.row, 0) + 1
        try:
            self.check_room(name, permit)
            if self._bytes - (old.size if old else 0) > permit.result_set_bytes:
                megabytes = permit.settings.limits.result_set_megabytes
                cause = f"result sets would hold more than {megabytes} MB; delete some"
                raise Refusal(Condition.RESOURCES_EXHAUSTED, cause)
        except Refusal:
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
