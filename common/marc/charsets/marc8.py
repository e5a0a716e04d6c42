"""MARC-8 with all its scripts, both ways, from pymarc's tables.

As in ISO 2022, escape sequences designate two graphic sets: G0 for the lower half of the bytes,
and G1 for the upper. A set is known here by the last byte of its escape sequence.

Text may hold subfield marks and field terminators. Every field starts in ASCII and ANSEL, and a
subfield's code is ASCII whatever set is designated. pymarc's own converter cannot encode, composes
what it decodes, and turns bytes that it does not know into blanks.
"""

import re
from codecs import charmap_decode
from functools import cache
from itertools import chain

from pymarc.marc8_mapping import CODESETS, ODD_MAP

from common.marc.charsets.diacritics import REPLACEMENT, mark_mover, resolve_references, transcribe

ASCII, ANSEL, EACC, GREEK, GREEK_SYMBOLS = b"BE1Sg"
# Designated by an escape and one letter, and left by ESC s: Greek symbols, sub- and superscripts.
SHORT_SETS = b"gbp"
# By custom these go in G1: ANSEL, extended Cyrillic and extended Arabic.
UPPER_SETS = b"EQ4"
# In order of preference, for a character that several sets have.
_PREFERENCE = b"BENQ342Sbpg"

# Non-sorting marks, joiner and non-joiner, which mean the same whichever sets are designated.
CONTROLS = {0x88: "\x98", 0x89: "\x9c", 0x8D: "\u200d", 0x8E: "\u200c"}

SINGLE_BYTE: dict[int, dict[int, str]] = {
    name: {
        code & 0x7F: chr(point)
        for code, (point, _) in CODESETS[name].items()
        if 0x20 < code & 0x7F < 0x7F
    }
    for name in _PREFERENCE
}

MARKS = frozenset(
    chr(point) for name in _PREFERENCE for point, is_mark in CODESETS[name].values() if is_mark
)

# pymarc has stand-ins for these, which Unicode has since encoded.
_LATER_IDEOGRAPHS = {
    0x217559: "\U000212c4",
    0x222A34: "\U0002251b",
    0x223339: "\U00022c4d",
    0x6F7625: "\u318d",
    0x6F773C: "\uc717",
}
IDEOGRAPHS: dict[int, str] = {
    code: chr(point) for code, (point, _) in CODESETS[EACC].items()
} | _LATER_IDEOGRAPHS
# Punctuation that some vendors add to EACC: read, and never written.
VENDOR_IDEOGRAPHS: dict[int, str] = {code: chr(point) for code, point in ODD_MAP.items()}


ESCAPE = re.compile(rb"\x1b(?:[gbps]|[(,)\-]!?[BENQS234]|\$[(,)\-]?1)")
_TOKEN = re.compile(b"(" + ESCAPE.pattern + rb"|\x1f[!-~]?|[\x1d\x1e])")
_BRACED = re.compile(rb"\{u([0-9A-Fa-f]{4,5})\}")
_STRAY_PUNCTUATION = re.compile(rb"[,.;:=/](?: |$)")
_PLAIN_WORDS = re.compile(rb"[ $-~]*")
_PLAIN = re.compile(r"[\x1d-%'-~]*")
_move_marks = mark_mover(MARKS)


def decode(data: bytes) -> str:
    """Bytes that the designated sets lack become U+FFFD."""
    text = _decode_scripts(data) if b"\x1b" in data else _decode_run(data, ASCII, ANSEL)
    return resolve_references(text if text.isascii() else _move_marks(text))


def _decode_scripts(data: bytes) -> str:
    g0, g1 = ASCII, ANSEL
    texts = []
    tokens = iter(_TOKEN.split(data))
    for token, run in zip(chain([b""], tokens), tokens, strict=True):
        if token in (b"\x1d", b"\x1e"):
            g0, g1 = ASCII, ANSEL
        if not token.startswith(b"\x1b"):
            texts.append(token.decode())
        elif b")" in token or b"-" in token:
            g1 = token[-1]
        else:
            g0 = ASCII if token == b"\x1bs" else token[-1]
        text = _decode_run(run, g0, g1)
        if REPLACEMENT in text and token.startswith(b"\x1f") and _PLAIN_WORDS.fullmatch(run):
            # Some systems take a new subfield for a return to ASCII.
            g0, text = ASCII, run.decode()
        texts.append(text)
    return "".join(texts)


def _decode_run(data: bytes, g0: int, g1: int) -> str:
    if EACC in (g0, g1):
        return _decode_ideographs(data, g0, g1)
    if g0 == GREEK_SYMBOLS and data.strip(b"abc "):
        # Innovative's systems write all of Greek under this escape, with accents after letters.
        data, g0 = re.sub(rb"([A-~])([!-']+)", rb"\2\1", data), GREEK
    if g0 != ASCII and _BRACED.search(data):
        # They also write what a script lacks as a code point in braces, such as {u0654}.
        runs = _BRACED.split(data)
        return "".join(
            f"&#x{run.decode()};" if at % 2 else _decode_run(run, g0, g1)
            for at, run in enumerate(runs)
        )
    return charmap_decode(data, "strict", table(g0, g1))[0]


def _decode_ideographs(data: bytes, g0: int, g1: int) -> str:
    """Where three bytes are no character, advance by one, so that a lost byte spoils little."""
    singles = table(g0, g1)
    texts, at = [], 0
    while at < len(data):
        code = int.from_bytes(data[at : at + 3]) & 0x7F7F7F
        is_eacc = (g1 if data[at] & 0x80 else g0) == EACC
        if is_eacc and (ideograph := IDEOGRAPHS.get(code) or VENDOR_IDEOGRAPHS.get(code)):
            texts.append(ideograph)
            at += 3
        elif is_eacc and len(data) % 3 == at % 3 == 0 and b" " not in data[at : at + 3]:
            texts.append(REPLACEMENT)  # still aligned, at a code that EACC lacks
            at += 3
        else:
            is_stray = is_eacc and _STRAY_PUNCTUATION.match(data, at)
            texts.append(chr(data[at]) if is_stray else singles[data[at]])
            at += 1
    return "".join(texts)


@cache
def table(g0: int = ASCII, g1: int = ANSEL) -> str:
    """What each of the 256 bytes means while these sets are designated."""
    characters = {byte: chr(byte) for byte in range(0x21) if byte != 0x1B} | CONTROLS
    characters |= SINGLE_BYTE.get(g0, {})
    characters |= {code | 0x80: character for code, character in SINGLE_BYTE.get(g1, {}).items()}
    return "".join(characters.get(byte, REPLACEMENT) for byte in range(0x100))


def encode(text: str) -> bytes:
    """Characters that MARC-8 lacks become references such as &#x0915;, so nothing is lost.

    Each subfield ends in ASCII and ANSEL, as MARC 21 asks.
    """
    if _PLAIN.fullmatch(text):
        return text.encode()
    codes = _codes()
    encoded = bytearray()
    g0, g1 = ASCII, ANSEL
    for character in transcribe(text, codes, MARKS):
        name, code = codes[character]
        if name in UPPER_SETS:
            # Readers that take three bytes at a time must be out of EACC first.
            needed = ASCII if g0 == EACC else g0, name
        else:
            needed = name, ANSEL if character < " " else g1
            if name == ASCII and (same := _shared_with_ascii(g0).get(character)):
                needed, code = (g0, g1), same
        if needed != (g0, g1):
            encoded += _escape_sequences((g0, g1), needed)
            g0, g1 = needed
        encoded += code
    return bytes(encoded + _escape_sequences((g0, g1), (ASCII, ANSEL)))


def _escape_sequences(current: tuple[int, int], needed: tuple[int, int]) -> bytes:
    """The escapes that change G0 and G1 from the current sets to those needed."""
    g0, g1 = needed
    escapes = b""
    if g0 != current[0]:
        if current[0] in SHORT_SETS:
            escapes += b"\x1bs"
        if g0 in SHORT_SETS:
            escapes += b"\x1b%c" % g0
        elif g0 == EACC:
            escapes += b"\x1b$1"
        elif g0 != ASCII or current[0] not in SHORT_SETS:
            escapes += b"\x1b(%c" % g0
    if g1 != current[1]:
        escapes += b"\x1b)%c" % g1
    return escapes


@cache
def _shared_with_ascii(name: int) -> dict[str, bytes]:
    """The space, digits and punctuation that a script's set has in common with ASCII."""
    if name in (EACC, *SHORT_SETS):
        return {}
    same = {
        character: bytes([code])
        for code, character in SINGLE_BYTE[name].items()
        if character == chr(code)
    }
    return same | {" ": b" "}


@cache
def _codes() -> dict[str, tuple[int, bytes]]:
    """Each character's set, and its bytes in that set."""
    codes = {character: (ASCII, character.encode()) for character in "\x1d\x1e\x1f "}
    codes |= {character: (ANSEL, bytes([code])) for code, character in CONTROLS.items()}
    for name, characters in SINGLE_BYTE.items():
        half = 0x80 if name in UPPER_SETS else 0
        for code, character in characters.items():
            codes.setdefault(character, (name, bytes([code | half])))
    for code, character in sorted(IDEOGRAPHS.items()):
        if b" " not in (three := code.to_bytes(3)):
            codes.setdefault(character, (EACC, three))
    return codes
