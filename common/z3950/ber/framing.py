"""Cutting a stream of bytes into whole elements, however the reads fall."""

from common.z3950.ber.elements import TooLarge, Walk


class Framer:
    __slots__ = ("_walk", "held")

    def __init__(self) -> None:
        self.held = bytearray()  # from the start of the next element
        self._walk: Walk | None = None

    def feed(self, data: bytes) -> None:
        self.held += data

    def clear(self) -> None:
        self.held.clear()
        self._walk = None

    def next(self, size: int, depth: int, elements: int) -> bytes | None:
        """The next element, once it is whole. One that must pass a limit is refused at once."""
        buffer = self.held
        if not buffer:
            return None
        walk = self._walk or Walk(0, depth, elements)
        whole = walk.reaches_end(buffer)
        if walk.at > size:
            raise TooLarge(f"an APDU is longer than the limit of {size} bytes")
        if not whole:
            self._walk = walk
            return None
        self._walk = None
        element = bytes(buffer[: walk.at])
        del buffer[: walk.at]
        return element
