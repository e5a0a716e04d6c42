"""What MARC-8 and ISO 5426 share.

A combining mark comes before its letter, and a character that the set lacks is written as a
numeric character reference.
"""

import re
import unicodedata
from collections.abc import Callable, Container, Iterable

REPLACEMENT = "\ufffd"
_REFERENCE = re.compile(r"&#[xX]([0-9A-Fa-f]{1,6});")
# An ampersand that would be read back as the start of a reference.
_FALSE_REFERENCE = re.compile(r"&(?=#[xX][0-9A-Fa-f]{1,6};)")
_HALVES = {"\u0361": ("\ufe20", "\ufe21"), "\u0360": ("\ufe22", "\ufe23")}
_MARKS = "[\u0300-\u036f]{0,4}"


def mark_mover(marks: Iterable[str]) -> Callable[[str], str]:
    """A function that moves each run of these marks behind the character that it stands before."""
    listed = "".join(sorted(marks))
    run = re.compile(f"([{listed}]++)({_REFERENCE.pattern}|[^\x00-\x1f])?")
    return lambda text: _join_halves(run.sub(lambda found: (found[2] or "") + found[1], text))


def _join_halves(text: str) -> str:
    """A mark that spans two letters is two halves in these sets, and one character in Unicode."""
    for whole, (first, second) in _HALVES.items():
        if first in text:
            text = re.sub(f"{first}({_MARKS}.{_MARKS}){second}", rf"{whole}\1", text)
    return text


def _split_halves(text: str, known: Container[str]) -> str:
    for whole, (first, second) in _HALVES.items():
        if whole in text and first in known:
            text = re.sub(f"(?<=[A-Za-z]){whole}([A-Za-z])", rf"{first}\1{second}", text)
    return text


def resolve_references(text: str) -> str:
    return _REFERENCE.sub(_referenced_character, text) if "&#" in text else text


def _referenced_character(reference: re.Match[str]) -> str:
    code = int(reference[1], 16)
    is_text = code <= 0x10FFFF and not 0xD800 <= code <= 0xDFFF and not 0x1D <= code <= 0x1F
    return chr(code) if is_text else reference[0]


def transcribe(text: str, known: Container[str], marks: Container[str]) -> str:
    """Text in the `known` characters alone, with each of the `marks` before its letter."""
    output: list[str] = []
    letter_at: int | None = None  # where in `output` a mark would go
    text = _decompose(_FALSE_REFERENCE.sub("&#x0026;", text), known)
    for character in _split_halves(text, known):
        if character in marks and letter_at is not None:
            output.insert(letter_at, character)
            letter_at += 1
        elif character in known and character not in marks:
            is_code = bool(output) and output[-1] == "\x1f"
            letter_at = None if character < " " or is_code else len(output)
            output.append(character)
        else:
            # Marks after a reference are references too: readers differ on where they belong.
            letter_at = None
            output.append(f"&#x{ord(character):04X};")
    return "".join(output)


def _decompose(text: str, known: Container[str]) -> str:
    return "".join(
        letter if letter in known else _decompose_character(letter, known) or letter
        for letter in text
    )


def _decompose_character(character: str, known: Container[str]) -> str | None:
    """Decompose into known characters one step at a time, since a set may have ơ but no horn."""
    if character in known:
        return character
    codes = unicodedata.decomposition(character).split()
    if len(codes) != 2 or codes[0].startswith("<"):
        return None
    base, mark = _decompose_character(chr(int(codes[0], 16)), known), chr(int(codes[1], 16))
    return base + mark if base and mark in known else None
