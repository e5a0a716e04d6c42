"""Checking that a character set, named by an operator or a client, can carry MARC records."""

from common.model.errors import UserError

MARC_8 = "marc-8"
# A record's leader, directory and delimiters must be encoded as in ASCII.
_FRAMING = "0123456789 az\x1d\x1e\x1f"


def canonical_charset(name: str) -> str:
    """The character set's canonical name. Raises `ValueError` if it is unknown or unsuitable."""
    from common.marc.charsets.codecs import canonical_name, encode_text

    try:
        charset = canonical_name(name.strip())
    except UserError as error:
        raise ValueError(str(error)) from None
    if encode_text(_FRAMING, charset) != _FRAMING.encode():
        raise ValueError(f"charset {name!r} cannot carry a MARC record")
    return charset
