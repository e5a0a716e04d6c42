"""Encoding, by functions that are derived from a declaration. Lengths are always definite."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

from pyasn1.type import univ

from common.z3950.asn1.notation import Type
from common.z3950.ber.elements import identifier, tags_of
from common.z3950.ber.primitives import primitive_of

Writer = Callable[[Any], bytes]

_SHORT_LENGTHS = [bytes([size]) for size in range(128)]


def writer_of(declared: Type, known: dict[int, Writer]) -> Writer:
    """`known` has the writers made so far, since a type may contain itself."""
    if id(declared) in known:
        return known[id(declared)]
    known[id(declared)] = lambda value: write(value)
    own, tags = tags_of(declared)
    write = _contents_writer(declared, known)
    if own is not None:
        tags.insert(0, identifier(own, isinstance(declared, univ.Sequence | univ.SequenceOf)))
    for tag in tags:
        write = _tagged(tag, write)
    if isinstance(declared, univ.Integer):  # BOOLEAN is one too, and the same few recur
        write = lru_cache(maxsize=256)(write)
    known[id(declared)] = write
    return write


def _contents_writer(declared: Type, known: dict[int, Writer]) -> Writer:
    if isinstance(declared, univ.Any):
        return bytes
    if isinstance(declared, univ.SequenceOf):
        write = writer_of(declared.componentType, known)
        # Bytes stand for members that are already encoded.
        return lambda items: (
            items if isinstance(items, bytes) else b"".join([write(item) for item in items])
        )
    if not isinstance(declared, univ.Choice | univ.Sequence):
        return primitive_of(declared).write
    members = declared.componentType.namedTypes
    writers = {member.name: writer_of(member.asn1Object, known) for member in members}
    if isinstance(declared, univ.Choice):
        return lambda chosen: writers[chosen[0]](chosen[1])
    return _sequence([(member.name, writers[member.name], member.isOptional) for member in members])


def _sequence(members: list[tuple[str, Writer, bool]]) -> Writer:
    @lru_cache(maxsize=256)  # the same few choices of fields recur
    def writers_of(*given: str) -> list[tuple[str, Writer]]:
        if unknown := set(given) - {name for name, _, _ in members}:
            raise KeyError(*unknown)
        return [(name, write) for name, write, optional in members if name in given or not optional]

    def write_fields(fields: dict[str, Any]) -> bytes:
        parts = []
        for name, write in writers_of(*fields):
            parts.append(write(fields[name]))
        return b"".join(parts)

    return write_fields


def _tagged(tag: bytes, write_contents: Writer) -> Writer:
    def write(value: Any) -> bytes:
        contents = write_contents(value)
        size = len(contents)
        if size < 128:
            return tag + _SHORT_LENGTHS[size] + contents
        octets = (size.bit_length() + 7) // 8
        return tag + ((128 | octets) << 8 * octets | size).to_bytes(octets + 1) + contents

    return write
