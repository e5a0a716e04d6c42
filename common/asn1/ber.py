"""The octets of the Basic Encoding Rules: tags, lengths, primitive contents and framing."""

from collections.abc import Callable
from typing import Any, NamedTuple

from pyasn1.type import univ

from common.asn1.notation import Type

CONSTRUCTED = 0x20
INDEFINITE = -1
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class BerError(ValueError):
    """Bytes that are not an encoding of the type expected."""


class BerLimitError(BerError):
    """An encoding that passes a limit on its size or depth."""


def identifier(tag: Any, constructed: bool) -> bytes:
    """The identifier octets of a pyasn1 tag."""
    first = tag.tagClass | (CONSTRUCTED if constructed else 0)
    if tag.tagId < 31:
        return bytes([first | tag.tagId])
    return bytes([first | 31]) + base128(tag.tagId)


def base128(number: int) -> bytes:
    """A tag number or an OID's arc: seven bits to an octet, the top bit set in all but the last."""
    digits = [number & 127]
    while number := number >> 7:
        digits.append(number & 127 | 128)
    return bytes(reversed(digits))


def tags_of(declared: Type) -> tuple[Any, list[bytes]]:
    """A type's own tag (CHOICE and ANY have none), and its explicit ones, innermost first."""
    tags = list(declared.tagSet.superTags)
    own = None if isinstance(declared, univ.Choice | univ.Any) else tags.pop(0)
    return own, [identifier(tag, constructed=True) for tag in tags]


def read_header(data: bytes | bytearray, at: int) -> tuple[int, int, int]:
    """The identifier octets as one number, the length or `INDEFINITE`, and the contents' offset.

    Raises `IndexError` if the header is incomplete, and `BerError` if it is invalid.
    """
    first = tag = data[at]
    at += 1
    if first & 31 == 31:  # the tag's number follows, in base 128
        while True:
            tag = tag << 8 | data[at]
            at += 1
            if not tag & 128:
                break
            if tag >> 32:
                raise BerError("a tag is too long")
    size = data[at]
    at += 1
    if size < 128:
        return tag, size, at
    octets = size - 128
    if octets == 0:
        if not first & CONSTRUCTED:
            raise BerError("a primitive element has an indefinite length")
        return tag, INDEFINITE, at
    if octets > 8:
        raise BerError("a length has more than eight octets")
    stop = at + octets
    if stop > len(data):
        raise IndexError(stop)
    return tag, int.from_bytes(data[at:stop]), stop


class ElementScanner:
    """Finds the end of one element without knowing its type.

    It resumes where it stopped, so the bytes of a stream are read only once.
    """

    __slots__ = ("at", "elements_left", "max_depth", "open", "started")

    def __init__(self, at: int, max_depth: int, max_elements: int) -> None:
        self.at = at  # the element ends here or later
        self.max_depth = max_depth
        self.elements_left = max_elements
        self.open = 0  # indefinite lengths not yet ended
        self.started = False

    def reaches_end(self, data: bytes | bytearray) -> bool:
        """Scan on, and return whether `data` has the whole element. Raises `BerError`."""
        while self.open or not self.started:
            try:
                tag, size, self.at = read_header(data, self.at)
            except IndexError:
                return False
            self.started = True
            if tag == 0:
                if size or not self.open:
                    raise BerError("an end-of-contents mark is out of place")
                self.open -= 1
                continue
            self.elements_left -= 1
            if self.elements_left < 0:
                raise BerLimitError("too many BER elements")
            if size != INDEFINITE:
                self.at += size
            elif self.open < self.max_depth:
                self.open += 1
            else:
                raise BerLimitError("BER elements are nested too deeply")
        return self.at <= len(data)


_MAX_OID_BYTES = 128


class PrimitiveCodec(NamedTuple):
    """Converts a simple type's value from and to its contents octets."""

    read: Callable[[bytes], Any]
    write: Callable[[Any], bytes]


def primitive_of(declared: Type) -> PrimitiveCodec:
    """The codec of a declared type that is not constructed."""
    return next(_PRIMITIVES[kind] for kind in type(declared).__mro__ if kind in _PRIMITIVES)


def _read_integer(contents: bytes) -> int:
    if not 0 < len(contents) <= 8:
        raise BerError(f"an INTEGER has {len(contents)} octets")
    return int.from_bytes(contents, signed=True)


def _write_integer(value: int) -> bytes:
    return value.to_bytes((value if value >= 0 else ~value).bit_length() // 8 + 1, signed=True)


def _read_boolean(contents: bytes) -> bool:
    if len(contents) != 1:
        raise BerError(f"a BOOLEAN has {len(contents)} octets")
    return contents != b"\0"


def _read_null(contents: bytes) -> None:
    if contents:
        raise BerError("a NULL has contents")


def _read_oid(contents: bytes) -> str:
    if not 0 < len(contents) <= _MAX_OID_BYTES or contents[-1] & 128:
        raise BerError("an OBJECT IDENTIFIER is empty, unfinished or too long")
    arcs, arc = [], 0
    for byte in contents:
        arc = arc << 7 | byte & 127
        if byte < 128:
            arcs.append(arc)
            arc = 0
    root = min(arcs[0] // 40, 2)
    return ".".join(map(str, (root, arcs[0] - 40 * root, *arcs[1:])))


def _write_oid(dotted: str) -> bytes:
    arcs = dotted.split(".")
    if len(arcs) < 2 or not all(arc.isdecimal() for arc in arcs):
        raise BerError(f"{dotted!r} is not an object identifier")
    root, second, *rest = map(int, arcs)
    return b"".join(map(base128, (40 * root + second, *rest)))


def _read_bits(contents: bytes) -> int:
    if not contents or contents[0] > (7 if len(contents) > 1 else 0):
        raise BerError("a BIT STRING has a wrong count of unused bits")
    length = 8 * (len(contents) - 1) - contents[0]
    return int.from_bytes(contents[1:].translate(_REVERSED_BITS), "little") & (1 << length) - 1


def _write_bits(value: int) -> bytes:
    length = value.bit_length()
    octets = value.to_bytes((length + 7) // 8, "little").translate(_REVERSED_BITS)
    return bytes([-length % 8]) + octets


def _write_string(value: bytes | str) -> bytes:
    return value.encode(errors="replace") if isinstance(value, str) else value


_PRIMITIVES = {
    univ.Boolean: PrimitiveCodec(_read_boolean, lambda value: b"\1" if value else b"\0"),
    univ.Integer: PrimitiveCodec(_read_integer, _write_integer),
    univ.Null: PrimitiveCodec(_read_null, lambda _: b""),
    univ.ObjectIdentifier: PrimitiveCodec(_read_oid, _write_oid),
    univ.BitString: PrimitiveCodec(_read_bits, _write_bits),
    univ.OctetString: PrimitiveCodec(bytes, _write_string),
}


class BerFramer:
    """Cuts a stream of bytes into whole elements, wherever the reads divide it."""

    __slots__ = ("_scanner", "buffer")

    def __init__(self) -> None:
        self.buffer = bytearray()  # from the start of the next element
        self._scanner: ElementScanner | None = None

    def feed(self, data: bytes) -> None:
        self.buffer += data

    def clear(self) -> None:
        self.buffer.clear()
        self._scanner = None

    def next(self, max_bytes: int, max_depth: int, max_elements: int) -> bytes | None:
        """The next element, or None until it has all arrived.

        Raises `BerLimitError` as soon as it is certain to pass a limit, and `BerError`.
        """
        buffer = self.buffer
        if not buffer:
            return None
        scanner = self._scanner or ElementScanner(0, max_depth, max_elements)
        is_whole = scanner.reaches_end(buffer)
        if scanner.at > max_bytes:
            raise BerLimitError(f"an APDU is longer than the limit of {max_bytes} bytes")
        if not is_whole:
            self._scanner = scanner
            return None
        self._scanner = None
        element = bytes(buffer[: scanner.at])
        del buffer[: scanner.at]
        return element
