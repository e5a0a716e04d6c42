"""MARC-8 with all its scripts, both ways.

Text may hold subfield marks and field terminators. Every field starts in ASCII and ANSEL, and a
subfield's code is ASCII whatever set is called.
"""

import re
from codecs import charmap_decode
from functools import cache
from itertools import chain

from pymarc.marc8_mapping import CODESETS, ODD_MAP

from common.marc.charsets.diacritics import REPLACEMENT, mark_mover, resolve_references, transcribe

ASCII, ANSEL, EACC, GREEK, GREEK_SYMBOLS = b"BE1Sg"
# Called by an escape and one letter, and left by ESC s: Greek symbols, subscripts, superscripts.
SHORT_SETS = b"gbp"
# By custom these go in the upper half: ANSEL, extended Cyrillic and extended Arabic.
UPPER_SETS = b"EQ4"
# In order of preference, for a character that several sets have.
_ORDER = b"BENQ342Sbpg"

# Non-sorting marks, joiner and non-joiner, which mean the same whichever sets are called.
CONTROLS = {0x88: "\x98", 0x89: "\x9c", 0x8D: "\u200d", 0x8E: "\u200c"}

SINGLE_BYTE: dict[int, dict[int, str]] = {
    name: {
        code & 0x7F: chr(point)
        for code, (point, _) in CODESETS[name].items()
        if 0x20 < code & 0x7F < 0x7F
    }
    for name in _ORDER
}

MARKS = frozenset(
    chr(point) for name in _ORDER for point, is_mark in CODESETS[name].values() if is_mark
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
    """Bytes that the called sets lack become U+FFFD."""
    text = _decode_scripts(data) if b"\x1b" in data else _decode_run(data, ASCII, ANSEL)
    return resolve_references(text if text.isascii() else _move_marks(text))


def _decode_scripts(data: bytes) -> str:
    lower, upper = ASCII, ANSEL
    texts = []
    tokens = iter(_TOKEN.split(data))
    for token, run in zip(chain([b""], tokens), tokens, strict=True):
        if token in (b"\x1d", b"\x1e"):
            lower, upper = ASCII, ANSEL
        if not token.startswith(b"\x1b"):
            texts.append(token.decode())
        elif b")" in token or b"-" in token:
            upper = token[-1]
        else:
            lower = ASCII if token == b"\x1bs" else token[-1]
        text = _decode_run(run, lower, upper)
        if REPLACEMENT in text and token.startswith(b"\x1f") and _PLAIN_WORDS.fullmatch(run):
            # Some systems take a new subfield for a return to ASCII.
            lower, text = ASCII, run.decode()
        texts.append(text)
    return "".join(texts)


def _decode_run(data: bytes, lower: int, upper: int) -> str:
    if EACC in (lower, upper):
        return _decode_ideographs(data, lower, upper)
    if lower == GREEK_SYMBOLS and data.strip(b"abc "):
        # Innovative's systems write all of Greek under this escape, with accents after letters.
        data, lower = re.sub(rb"([A-~])([!-']+)", rb"\2\1", data), GREEK
    if lower != ASCII and _BRACED.search(data):
        # They also break into a script to write what it lacks, as in {u0654}.
        runs = _BRACED.split(data)
        return "".join(
            f"&#x{run.decode()};" if at % 2 else _decode_run(run, lower, upper)
            for at, run in enumerate(runs)
        )
    return charmap_decode(data, "strict", table(lower, upper))[0]


def _decode_ideographs(data: bytes, lower: int, upper: int) -> str:
    """Where three bytes are no character, go on by one, so that a lost byte spoils little."""
    singles = table(lower, upper)
    texts, at = [], 0
    while at < len(data):
        code = int.from_bytes(data[at : at + 3]) & 0x7F7F7F
        is_called = (upper if data[at] & 0x80 else lower) == EACC
        if is_called and (ideograph := IDEOGRAPHS.get(code) or VENDOR_IDEOGRAPHS.get(code)):
            texts.append(ideograph)
            at += 3
        elif is_called and len(data) % 3 == at % 3 == 0 and b" " not in data[at : at + 3]:
            texts.append(REPLACEMENT)  # still in step, at a code that EACC lacks
            at += 3
        else:
            is_stray = is_called and _STRAY_PUNCTUATION.match(data, at)
            texts.append(chr(data[at]) if is_stray else singles[data[at]])
            at += 1
    return "".join(texts)


@cache
def table(lower: int = ASCII, upper: int = ANSEL) -> str:
    """What each of the 256 bytes means while these sets are called."""
    characters = {byte: chr(byte) for byte in range(0x21) if byte != 0x1B} | CONTROLS
    characters |= SINGLE_BYTE.get(lower, {})
    characters |= {code | 0x80: each for code, each in SINGLE_BYTE.get(upper, {}).items()}
    return "".join(characters.get(byte, REPLACEMENT) for byte in range(0x100))


def encode(text: str) -> bytes:
    """Characters that MARC-8 lacks become references such as &#x0915;, so nothing is lost.

    Each subfield ends in ASCII and ANSEL, as MARC 21 asks.
    """
    if _PLAIN.fullmatch(text):
        return text.encode()
    codes = _codes()
    encoded = bytearray()
    lower, upper = ASCII, ANSEL
    for character in transcribe(text, codes, MARKS):
        name, code = codes[character]
        if name in UPPER_SETS:
            # Readers that take three bytes at a time must be out of EACC first.
            wanted = ASCII if lower == EACC else lower, name
        else:
            wanted = name, ANSEL if character < " " else upper
            if name == ASCII and (same := _shared(lower).get(character)):
                wanted, code = (lower, upper), same
        if wanted != (lower, upper):
            encoded += _calls((lower, upper), wanted)
            lower, upper = wanted
        encoded += code
    return bytes(encoded + _calls((lower, upper), (ASCII, ANSEL)))


def _calls(called: tuple[int, int], wanted: tuple[int, int]) -> bytes:
    lower, upper = wanted
    calls = b""
    if lower != called[0]:
        if called[0] in SHORT_SETS:
            calls += b"\x1bs"
        if lower in SHORT_SETS:
            calls += b"\x1b%c" % lower
        elif lower == EACC:
            calls += b"\x1b$1"
        elif lower != ASCII or called[0] not in SHORT_SETS:
            calls += b"\x1b(%c" % lower
    if upper != called[1]:
        calls += b"\x1b)%c" % upper
    return calls


@cache
def _shared(name: int) -> dict[str, bytes]:
    """The space, digits and punctuation that a script's set has in common with ASCII."""
    if name in (EACC, *SHORT_SETS):
        return {}
    same = {each: bytes([code]) for code, each in SINGLE_BYTE[name].items() if each == chr(code)}
    return same | {" ": b" "}


@cache
def _codes() -> dict[str, tuple[int, bytes]]:
    """Each character's set, and its bytes in that set."""
    codes = {each: (ASCII, each.encode()) for each in "\x1d\x1e\x1f "}
    codes |= {each: (ANSEL, bytes([code])) for code, each in CONTROLS.items()}
    for name, characters in SINGLE_BYTE.items():
        half = 0x80 if name in UPPER_SETS else 0
        for code, each in characters.items():
            codes.setdefault(each, (name, bytes([code | half])))
    for code, each in sorted(IDEOGRAPHS.items()):
        if b" " not in (three := code.to_bytes(3)):
            codes.setdefault(each, (EACC, three))
    return codes
