"""Fast encoders and decoders for any declared type. `common.asn1.ber` describes the values.

OPAC = Codec(OPACRecord)
OPAC.encode({"bibliographicRecord": octet_aligned(Syntax.MARC21, record)})
"""

from functools import cached_property
from typing import Any

from common.asn1 import decoder, encoder
from common.asn1.ber import BerError
from common.asn1.notation import Type

Fields = dict[str, Any]  # a SEQUENCE
Chosen = tuple[str, Any]  # a CHOICE

MAX_DEPTH = 200
MAX_ELEMENTS = 100_000


class Codec:
    """Each half is derived when it is first used, so an import costs little."""

    def __init__(self, declared: Type) -> None:
        self.declared = declared

    @cached_property
    def encode(self) -> encoder.Encoder:
        return encoder.derive_encoder(self.declared, {})

    @cached_property
    def _shape(self) -> decoder.Automaton:
        return decoder.derive_automaton(self.declared)

    def decode(self, data: bytes, depth: int = MAX_DEPTH, elements: int = MAX_ELEMENTS) -> Any:
        """The value, which may share parts with others and must not be changed.

        Raises `BerError`.
        """
        return decoder.decode(self._shape, data, depth, elements)

    def wrap(self, oid: str, value: Any) -> Fields:
        """An EXTERNAL that holds this value."""
        return single_type(oid, self.encode(value))

    def unwrap(self, external: Fields) -> Any:
        return self.decode(external_payload(external))


def octet_aligned(oid: str, data: bytes) -> Fields:
    """An EXTERNAL that holds bytes."""
    return {"directReference": oid, "encoding": ("octetAligned", data)}


def single_type(oid: str, encoded: bytes) -> Fields:
    """An EXTERNAL that holds the BER encoding of a structure."""
    return {"directReference": oid, "encoding": ("singleASN1Type", encoded)}


def external_payload(external: Fields) -> bytes:
    data = external["encoding"][1]
    if not isinstance(data, bytes):
        raise BerError("an EXTERNAL holds bits, not octets")
    return data
