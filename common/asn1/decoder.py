"""Decoding, by tables that are derived from a declaration.

The contents of each constructed type become a small automaton. A state maps the tags that may
come next to a step, which says how to read that element, where its value goes, and the state
after it. One loop, `_Reader.contents`, runs them all.
"""

from collections.abc import Callable
from functools import lru_cache
from operator import itemgetter
from typing import Any

from pyasn1.type import univ

from common.asn1.ber import (
    CONSTRUCTED,
    INDEFINITE,
    BerError,
    BerLimitError,
    ElementScanner,
    identifier,
    primitive_of,
    read_header,
    tags_of,
)
from common.asn1.notation import BITS, OCTETS, Extensible, Recurring, Type

_OTHER = -1  # as a tag: whatever has no step of its own
_END = -2  # as a tag: the contents may end here
_SHARED_BYTES = 128  # the longest Recurring value that is remembered

# The alternatives chosen (innermost first), then a primitive's reader or a constructed type's
# shape; ANY has neither.
_Way = tuple[tuple[str, ...], Callable[[bytes], Any] | None, "Automaton | None"]
# By tag: a field's name, the three parts of a way, and the next state.
_State = dict[int, Any]


class Automaton:
    """How to read the contents of one constructed type."""

    __slots__ = ("finish", "keyed", "recall", "start")

    def __init__(self, keyed: bool = False, finish: Callable[[Any], Any] | None = None) -> None:
        self.start: _State = {}
        self.keyed = keyed  # values gather in a dict, not a list
        self.finish = finish
        self.recall: Callable[[bytes], Any] | None = None


class _Decoder:
    __slots__ = ("data", "elements")

    def __init__(self, data: bytes, elements: int) -> None:
        self.data = data
        self.elements = elements

    def contents(
        self, shape: Automaton, at: int, end: int, marked: bool, depth: int
    ) -> tuple[Any, int]:
        """Read up to `end`, or if `marked`, to an end-of-contents mark before it."""
        if depth < 0:
            raise BerLimitError("BER elements are nested too deeply")
        data = self.data
        state = shape.start
        gathered: Any = {} if shape.keyed else []
        while at < end:
            # The commonest headers are read in place, since a call would double their cost.
            begin = at
            tag = data[at]
            size = data[at + 1]
            at += 2
            if tag & 31 == 31:
                tag = tag << 8 | size
                size = size & 128 or data[at]
                at += 1
            if size > 127:
                tag, size, at = read_header(data, begin)
            stop = at + size
            if stop > end or at > end:
                raise BerError("an element is longer than the one that holds it")
            step = state.get(tag)
            if step is None:
                if marked and tag == size == 0:
                    marked = False
                    break
                if tag == 0 or (step := state.get(_OTHER)) is None:
                    raise BerError(f"unexpected tag {tag:#x} at byte {begin}")
            self.elements -= 1
            if self.elements < 0:
                raise BerLimitError("too many BER elements")

            name, choices, read, inner, state = step
            if read is not None:
                value = read(data[at:stop])
                at = stop
            elif inner is None:
                at = self._skip(begin, end, depth)
                value = data[begin:at]
            elif size == INDEFINITE:
                value, at = self.contents(inner, at, end, True, depth - 1)
            elif inner.recall is not None and size <= _SHARED_BYTES:
                value = inner.recall(data[at:stop])
                at = stop
            else:
                value, at = self.contents(inner, at, stop, False, depth - 1)
            if choices:
                for chosen in choices:
                    value = (chosen, value)
            if name is None:
                gathered.append(value)
            else:
                gathered[name] = value
        if marked or _END not in state:
            raise BerError(f"a required element is missing at byte {at}")
        return (gathered if shape.finish is None else shape.finish(gathered)), at

    def _skip(self, at: int, end: int, depth: int) -> int:
        walk = ElementScanner(at, depth, self.elements + 1)
        if not walk.reaches_end(self.data) or walk.at > end:
            raise BerError("an element is longer than the one that holds it")
        self.elements = walk.elements
        return walk.at


def decode(shape: Automaton, data: bytes, depth: int, elements: int) -> Any:
    try:
        return _Decoder(data, elements).contents(shape, 0, len(data), False, depth)[0]
    except IndexError:
        raise BerError("the encoding is cut short") from None
    except RecursionError:
        raise BerLimitError("BER elements are nested too deeply") from None


def derive_automaton(declared: Type) -> Automaton:
    """The shape of bytes that hold exactly one value of this type."""
    return _single(_ways(declared, {}))


def _ways(declared: Type, known: dict[int, Automaton]) -> dict[int, _Way]:
    """Every tag that a value of this type may begin with, and how to read on from it."""
    own, wrappers = tags_of(declared)
    ways: dict[int, _Way] = {}
    if isinstance(declared, univ.Choice):
        for member in declared.componentType.namedTypes:
            for tag, (choices, read, inner) in _ways(member.asn1Object, known).items():
                ways[tag] = ((*choices, member.name), read, inner)
    elif isinstance(declared, univ.Any):
        ways[_OTHER] = ((), None, None)
    elif isinstance(declared, univ.Sequence | univ.SequenceOf):
        ways[int.from_bytes(identifier(own, True))] = ((), None, _constructed(declared, known))
    else:
        ways[int.from_bytes(identifier(own, False))] = ((), primitive_of(declared).read, None)
        if isinstance(declared, univ.OctetString | univ.BitString) and not isinstance(
            declared, univ.Null
        ):
            ways[int.from_bytes(identifier(own, True))] = ((), None, _segmented(declared))
    for wrapper in wrappers:
        ways = {int.from_bytes(wrapper): ((), None, _single(ways))}
    return ways


def _steps(name: str | None, ways: dict[int, _Way], following: _State) -> _State:
    return {tag: (name, *way, following) for tag, way in ways.items()}


def _single(ways: dict[int, _Way]) -> Automaton:
    shape = Automaton(finish=itemgetter(0))
    shape.start = _steps(None, ways, {_END: None})
    return shape


def _repeat(shape: Automaton, ways: dict[int, _Way]) -> Automaton:
    shape.start.update({_END: None} | _steps(None, ways, shape.start))
    return shape


def _constructed(declared: Type, known: dict[int, Automaton]) -> Automaton:
    if id(declared) in known:
        return known[id(declared)]
    shape = known[id(declared)] = Automaton(keyed=isinstance(declared, univ.Sequence))
    if isinstance(declared, Recurring):
        shape.recall = lru_cache(maxsize=512)(
            lambda contents: decode(shape, contents, _SHARED_BYTES, _SHARED_BYTES)
        )
    if not shape.keyed:
        return _repeat(shape, _ways(declared.componentType, known))
    states: list[_State] = [{_END: None}]  # that before each member, and that after the last
    for member in reversed(declared.componentType.namedTypes):
        steps = _steps(member.name, _ways(member.asn1Object, known), states[0])
        states.insert(0, states[0] | steps if member.isOptional else steps)
    if isinstance(declared, Extensible):
        declared_tags = {tag for state in states for tag in state if tag != _END}
        for state in states:
            state[_OTHER] = ("unknown", (), None, None, state)
            for tag in declared_tags - state.keys():
                state[tag] = ("misplaced", (), _misplaced, None, state)
    shape.start = states[0]
    return shape


def _misplaced(_: bytes) -> None:
    raise BerError("a field is repeated or out of order")


def _segmented(declared: Type) -> Automaton:
    """A string sent in pieces, which may themselves be in pieces."""
    is_bits = isinstance(declared, univ.BitString)
    join = _join_bits if is_bits else b"".join
    read = primitive_of(declared).read
    pieces = Automaton(finish=join)
    ways: dict[int, _Way] = {}
    # X.690 tags the pieces of text as OCTET STRING, but some encoders use the text's own type.
    for kind in (BITS if is_bits else OCTETS, type(declared)):
        ways[kind.tagSet[0].tagId] = ((), bytes, None)
        ways[kind.tagSet[0].tagId | CONSTRUCTED] = ((), None, pieces)
    _repeat(pieces, ways)
    return _repeat(Automaton(finish=lambda gathered: read(join(gathered))), ways)


def _join_bits(pieces: list[bytes]) -> bytes:
    return (pieces[-1][:1] if pieces else b"\0") + b"".join(piece[1:] for piece in pieces)
