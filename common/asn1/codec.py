"""A BER encoder and decoder for any declared type, derived from its pyasn1 declaration.

They do the work of pyasn1's own many times faster (`python -m bench.codec`), on plain values:

    SEQUENCE      dict, without its absent fields    INTEGER, BOOLEAN   int, bool
    SEQUENCE OF   list                               NULL               None
    CHOICE        (name, value)                      OBJECT IDENTIFIER  dotted str
    any string    bytes (a str is written as UTF-8)  BIT STRING         int, with bit n as 1 << n
    ANY           the bytes of one whole element

For example:

    OPAC = Codec(OPACRecord)
    OPAC.encode({"bibliographicRecord": octet_aligned(Syntax.MARC21, record)})
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from pyasn1.type import univ

from common.asn1 import decoder
from common.asn1.ber import BerError, identifier, primitive_of, tags_of
from common.asn1.notation import Type

Fields = dict[str, Any]  # a SEQUENCE
Chosen = tuple[str, Any]  # a CHOICE
Encoder = Callable[[Any], bytes]

MAX_DEPTH = 200
MAX_ELEMENTS = 100_000


class Codec:
    """The encoder and decoder of one type. Each is derived on first use, to keep imports quick."""

    def __init__(self, declared: Type) -> None:
        self.declared = declared

    @cached_property
    def encode(self) -> Encoder:
        """Encodes a value, with definite lengths. A missing or unknown field is a `KeyError`."""
        return _derive_encoder(self.declared, {})

    @cached_property
    def _automaton(self) -> decoder.Automaton:
        return decoder.derive_automaton(self.declared)

    def decode(
        self, data: bytes, max_depth: int = MAX_DEPTH, max_elements: int = MAX_ELEMENTS
    ) -> Any:
        """The one value that `data` holds. Raises `BerError`, or `BerLimitError` past a limit."""
        return decoder.decode(self._automaton, data, max_depth, max_elements)

    def wrap(self, oid: str, value: Any) -> Fields:
        """An EXTERNAL that holds this value."""
        return single_type(oid, self.encode(value))

    def unwrap(self, external: Fields) -> Any:
        """The value that an EXTERNAL holds. Raises `BerError`."""
        return self.decode(external_payload(external))


def octet_aligned(oid: str, data: bytes) -> Fields:
    """An EXTERNAL that holds bytes."""
    return {"directReference": oid, "encoding": ("octetAligned", data)}


def single_type(oid: str, encoded: bytes) -> Fields:
    """An EXTERNAL that holds the BER encoding of a structure."""
    return {"directReference": oid, "encoding": ("singleASN1Type", encoded)}


def external_payload(external: Fields) -> bytes:
    """The bytes that an EXTERNAL holds, in either form. Raises `BerError` for a bit string."""
    data = external["encoding"][1]
    if not isinstance(data, bytes):
        raise BerError("an EXTERNAL holds bits, not octets")
    return data


def _derive_encoder(declared: Type, derived: dict[int, Encoder]) -> Encoder:
    """`derived` has the encoders made so far, by the id of their type, which may contain itself."""
    if id(declared) in derived:
        return derived[id(declared)]
    derived[id(declared)] = lambda value: encode(value)  # for recursive uses, until it is complete
    own_tag, tags = tags_of(declared)
    if own_tag is not None:
        tags.insert(0, identifier(own_tag, isinstance(declared, univ.Sequence | univ.SequenceOf)))
    encode = _contents_encoder(declared, derived)
    for tag in tags:
        encode = _tagged_encoder(tag, encode)
    derived[id(declared)] = encode
    return encode


def _contents_encoder(declared: Type, derived: dict[int, Encoder]) -> Encoder:
    if isinstance(declared, univ.Any):
        return bytes
    if isinstance(declared, univ.SequenceOf):
        encode = _derive_encoder(declared.componentType, derived)
        # A caller that had to know its members' sizes passes them as bytes, already encoded.
        return lambda items: items if isinstance(items, bytes) else b"".join(map(encode, items))
    if not isinstance(declared, univ.Choice | univ.Sequence):
        return primitive_of(declared).write
    members = declared.componentType.namedTypes
    encoders = {member.name: _derive_encoder(member.asn1Object, derived) for member in members}
    if isinstance(declared, univ.Choice):
        return lambda chosen: encoders[chosen[0]](chosen[1])
    return _sequence_encoder([(m.name, encoders[m.name], not m.isOptional) for m in members])


def _sequence_encoder(members: list[tuple[str, Encoder, bool]]) -> Encoder:
    """Each member is a field's name, its encoder, and whether it is required."""

    def encode_fields(fields: Fields) -> bytes:
        parts = []
        for name, encode, required in members:
            if required or name in fields:
                parts.append(encode(fields[name]))
        if len(parts) < len(fields):
            raise KeyError(*fields.keys() - {name for name, _, _ in members})
        return b"".join(parts)

    return encode_fields


def _tagged_encoder(tag: bytes, encode_contents: Encoder) -> Encoder:
    def encode(value: Any) -> bytes:
        contents = encode_contents(value)
        size = len(contents)
        if size < 128:
            return tag + size.to_bytes() + contents
        octets = (size.bit_length() + 7) // 8
        return tag + (128 | octets).to_bytes() + size.to_bytes(octets) + contents

    return encode
