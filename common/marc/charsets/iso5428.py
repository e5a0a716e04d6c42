"""ISO 5428, the Greek set of UNIMARC, which MARC-8 has too.

It usually fills the upper half of the bytes, with ASCII in the lower. A record that also needs
ISO 5426 lists its sets in 100 $a, and moves between them with the shifts of ISO 2022.
"""

import re
import unicodedata
from codecs import charmap_decode
from functools import cache
from itertools import chain
from typing import NamedTuple

from common.marc.charsets import iso5426, marc8
from common.marc.charsets.diacritics import REPLACEMENT, mark_mover, resolve_references, transcribe

# UNIMARC's codes for the sets, and the last bytes of the escape sequences that designate them.
_ASCII, _LATIN, GREEK = "01", "03", "05"
_DESIGNATED = {b"@": _ASCII, b"B": _ASCII, b"P": _LATIN, b"S": GREEK}
_GRAPHIC = range(0x21, 0x7F)
_SETS = {
    _ASCII: {code: chr(code) for code in _GRAPHIC},
    _LATIN: {code: iso5426.TABLE[code | 0x80] for code in _GRAPHIC},
    GREEK: marc8.SINGLE_BYTE[marc8.GREEK],
}
# For each shift, the half of the bytes that it fills, and with which of the sets G0 to G3.
_SHIFTS = {
    b"\x0f": (0, 0),
    b"\x0e": (0, 1),
    b"\x1bn": (0, 2),
    b"\x1bo": (0, 3),
    b"\x1b~": (1, 1),
    b"\x1b}": (1, 2),
    b"\x1b|": (1, 3),
}
SHIFT = re.compile(rb"[\x0e\x0f]|\x1b(?:[no~}|]|[(-+][@BPS])")
# A mark before a letter. Without one, bytes need not be scored unless Greek is expected.
ACCENT = re.compile(rb"[\xa1-\xa7][\xc0-\xff]")
_TOKEN = re.compile(b"(" + SHIFT.pattern + rb"|\x1f[!-~]?)")

_MARKS = frozenset(filter(unicodedata.combining, _SETS[GREEK].values()))
_move_marks = mark_mover(_MARKS | iso5426.MARKS)
# YAZ writes an accent before a diaeresis. Unicode has it after that, and after a breathing.
_ACCENT_FIRST = re.compile("([\u0300\u0301\u0342])([\u0308\u0313\u0314])")


@cache
def _table(lower: str = _ASCII, upper: str = GREEK) -> str:
    """What each of the 256 bytes means while these sets fill the two halves."""
    characters = {byte: iso5426.TABLE[byte] for byte in (*range(0x21), *range(0x7F, 0xA0))}
    characters |= _SETS.get(lower, {})
    characters |= {code | 0x80: character for code, character in _SETS.get(upper, {}).items()}
    return "".join(characters.get(byte, REPLACEMENT) for byte in range(0x100))


# Composing turns the set's own question mark into a semicolon, which is written as ASCII.
_BYTES = {
    unicodedata.normalize("NFC", character): byte
    for byte, character in reversed(list(enumerate(_table())))
    if character != REPLACEMENT
}


def decode(data: bytes, declared: str = _ASCII + GREEK) -> str:
    """Composed text, as YAZ gives it. Bytes that the sets lack become U+FFFD.

    `declared` is the codes of the sets G0 to G3, as 100 $a lists them.
    """
    text = "\x1e".join(_decode_field(field, declared.ljust(8)) for field in data.split(b"\x1e"))
    text = _ACCENT_FIRST.sub(r"\2\1", _move_marks(text))
    return resolve_references(unicodedata.normalize("NFC", text))


def _decode_field(data: bytes, declared: str) -> str:
    sets = [_ASCII, declared[2:4], declared[4:6], declared[6:8]]
    halves, texts = [0, 1], []
    tokens = iter(_TOKEN.split(data))
    for token, run in zip(chain([b""], tokens), tokens, strict=True):
        if token in _SHIFTS:
            half, number = _SHIFTS[token]
            halves[half] = number
        elif token.startswith(b"\x1b"):
            sets[b"()*+".index(token[1])] = _DESIGNATED[token[2:]]
        else:
            texts.append(token.decode())
        texts.append(charmap_decode(run, "strict", _table(sets[halves[0]], sets[halves[1]]))[0])
    return "".join(texts)


def encode(text: str) -> bytes:
    """Characters that the set lacks become references such as &#x4E2D;."""
    text = transcribe(unicodedata.normalize("NFC", text), _BYTES, _MARKS)
    return bytes(map(_BYTES.__getitem__, text.replace("\u0308\u0301", "\u0301\u0308")))


# Latin letters are part of a word, since Greek that touches them is a flaw.
_WORD = re.compile(rb"[A-Za-z\xa1-\xa7\xc0-\xff]+")
_SUBFIELD_CODE = re.compile(rb"\x1f[!-~]")
_SMALL = "(?:[\u0300-\u0345]{0,3}[αεηιουωρ]|[βγδζθκλμνξπστφχψ])"
_CAPITAL = "(?:[\u0300-\u0345]{0,3}[ΑΕΗΙΟΥΩΡ]|[ΒΓΔΖΘΚΛΜΝΞΠΣΤΦΧΨ])"
_WELL_SPELT = re.compile(f"{_CAPITAL}*{_SMALL}*ς?")


class GreekScore(NamedTuple):
    """How the words of some bytes read as ISO 5428."""

    words: int
    accented: int  # well spelt and with an accent, which other sets' words seldom are by chance
    flaws: int

    @property
    def is_possible(self) -> bool:
        return self.flaws * 4 <= self.words

    @property
    def is_convincing(self) -> bool:
        return self.flaws * 10 <= self.words and self.accented > 2 * self.flaws


def score_greek(data: bytes) -> GreekScore:
    """Score bytes that have no shifts."""
    found = _WORD.findall(_SUBFIELD_CODE.sub(b"  ", data))
    words = [charmap_decode(word, "strict", _table())[0] for word in found if max(word) >= 0xC0]
    well_spelt = list(filter(_WELL_SPELT.fullmatch, words))
    accented = sum(len(word) > 3 and not word.isalpha() for word in well_spelt)
    return GreekScore(len(words), accented, len(words) - len(well_spelt))
