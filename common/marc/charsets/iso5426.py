"""ISO 5426, the extended Latin set of UNIMARC."""

import unicodedata
from codecs import charmap_decode

from common.marc.charsets.diacritics import REPLACEMENT, mark_mover, resolve_references, transcribe
from common.model.tables import read_table


def _read_characters() -> dict[int, str]:
    table = read_table("common.marc.charsets", "iso5426.csv")
    upper = {int(row["byte"], 16): chr(int(row["code_point"], 16)) for row in table}
    return {byte: chr(byte) for byte in range(0x80)} | upper


_CHARACTERS = _read_characters()
TABLE = "".join(_CHARACTERS.get(byte, REPLACEMENT) for byte in range(0x100))
# Where two bytes mean one character, the lower is written.
_BYTES = {character: byte for byte, character in sorted(_CHARACTERS.items(), reverse=True)}
MARKS = frozenset(filter(unicodedata.combining, _BYTES))
_move_marks = mark_mover(MARKS)


def decode(data: bytes) -> str:
    """Bytes that the set lacks become U+FFFD."""
    return resolve_references(_move_marks(charmap_decode(data, "strict", TABLE)[0]))


def encode(text: str) -> bytes:
    """Characters that the set lacks become references such as &#x4E2D;."""
    return bytes(map(_BYTES.__getitem__, transcribe(text, _BYTES, MARKS)))
