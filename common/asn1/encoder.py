"""Encoding, by functions that are derived from a declaration. Lengths are always definite."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

from pyasn1.type import univ

from common.asn1.ber import identifier, primitive_of, tags_of
from common.asn1.notation import Type

Encoder = Callable[[Any], bytes]

_SHORT_LENGTHS = [bytes([size]) for size in range(128)]


def derive_encoder(declared: Type, known: dict[int, Encoder]) -> Encoder:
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


def _contents_writer(declared: Type, known: dict[int, Encoder]) -> Encoder:
    if isinstance(declared, univ.Any):
        return bytes
    if isinstance(declared, univ.SequenceOf):
        write = derive_encoder(declared.componentType, known)
        # Bytes stand for members that are already encoded.
        return lambda items: (
            items if isinstance(items, bytes) else b"".join([write(item) for item in items])
        )
    if not isinstance(declared, univ.Choice | univ.Sequence):
        return primitive_of(declared).write
    members = declared.componentType.namedTypes
    writers = {member.name: derive_encoder(member.asn1Object, known) for member in members}
    if isinstance(declared, univ.Choice):
        return lambda chosen: writers[chosen[0]](chosen[1])
    return _sequence([(member.name, writers[member.name], member.isOptional) for member in members])


def _sequence(members: list[tuple[str, Encoder, bool]]) -> Encoder:
    @lru_cache(maxsize=256)  # the same few choices of fields recur
    def writers_of(*given: str) -> list[tuple[str, Encoder]]:
        if unknown := set(given) - {name for name, _, _ in members}:
            raise KeyError(*unknown)
        return [(name, write) for name, write, optional in members if name in given or not optional]

    def write_fields(fields: dict[str, Any]) -> bytes:
        parts = []
        for name, write in writers_of(*fields):
            parts.append(write(fields[name]))
        return b"".join(parts)

    return write_fields


def _tagged(tag: bytes, write_contents: Encoder) -> Encoder:
    def write(value: Any) -> bytes:
        contents = write_contents(value)
        size = len(contents)
        if size < 128:
            return tag + _SHORT_LENGTHS[size] + contents
        octets = (size.bit_length() + 7) // 8
        return tag + ((128 | octets) << 8 * octets | size).to_bytes(octets + 1) + contents

    return write
