"""Reading a few fields of a stored record, for code that every loaded record passes through."""

from common.marc.stored import END_OF_FIELD, ENTRY_LENGTH, LEADER_LENGTH


class FieldLookup:
    """Finds fields by tag in the directory, and decodes only those."""

    __slots__ = ("_directory", "_texts", "record")

    def __init__(self, record: bytes) -> None:
        self.record, self._texts = record, record.split(END_OF_FIELD)
        self._directory = self._texts[0]

    def first(self, tag: bytes) -> str:
        """The text of the first field with the tag, or ""."""
        at = self._find(tag, LEADER_LENGTH)
        return self._texts[at // ENTRY_LENGTH - 1].decode() if at >= 0 else ""

    def all(self, tag: bytes) -> list[str]:
        found, at = [], LEADER_LENGTH
        while (at := self._find(tag, at)) >= 0:
            found.append(self._texts[at // ENTRY_LENGTH - 1].decode())
            at += ENTRY_LENGTH
        return found

    def _find(self, tag: bytes, start: int) -> int:
        at = self._directory.find(tag, start)
        while at > 0 and at % ENTRY_LENGTH:
            at = self._directory.find(tag, at + 1)
        return at
