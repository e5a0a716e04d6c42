"""Tells damaged UTF-8 from other sets, and other sets from UTF-8 that they spell by chance."""

import re

from common.marc.charsets.diacritics import REPLACEMENT

_BESIDE_A_LETTER = re.compile(r"(?<!\x1f)[A-Za-z][\x80-\u036f]|[\x80-\u036f][A-Za-z]")
# Characters that the letters of an 8-bit set hardly ever make by chance.
_TELLTALE = re.compile(
    r"""(?<!\x1f)[a-z][\xa0-\u021b\u02b9-\u036f] | [\xa0-\u021b\u02b9-\u0308][a-z]
      | [A-Z][\xc0-\xde\u0300-\u0308] | [\xc0-\xde][A-Z] | [\xa0-\xff][ 0-9]
      | [\u1e00-\u1e6f\u1ea0-\u1ef9\u2010-\u2122]
      | [\u0370-\u06ff]{3} | [\u0800-\ud7ff]{2}
    """,
    re.VERBOSE,
)
# One bad byte spoils at most the four of its character, and may have been put among them.
_MAX_SPOILT_BYTES = 5
_BAD_BYTE = re.compile("[\udc80-\udcff]")
_BROKEN_SEQUENCE = re.compile(rb"[\xc2-\xfd][\x80-\xbf]{2,}")
_ONE_SEQUENCE = re.compile(rb"[\x00-\x7f]*+[\x80-\xff][\x80-\xbf]{0,3}[\x00-\x7f]*+")
# The first byte of most accented Latin letters, left alone inside a word.
_LONE_LEAD_BYTE = re.compile(rb"(?<!\x1f)[A-Za-z][\xc3\xc5][a-z]")


def is_multibyte_utf8(data: bytes) -> bool:
    try:
        return len(data.decode()) < len(data)
    except UnicodeDecodeError:
        return False


def is_mostly_utf8(data: bytes) -> bool:
    """Chinese code pages are up to half valid UTF-8 by chance, so the bar is high."""
    text = data.decode(errors="replace")
    losses = text.count(REPLACEMENT)
    valid = len(text) - len(text.encode("ascii", "ignore")) - losses
    in_words = len(_BESIDE_A_LETTER.findall(text))
    return valid >= 5 * max(losses, 1) or (in_words >= 2 * losses and valid >= 2)


def is_utf8_but_for_one_byte(data: bytes) -> bool:
    """Whether there is one fault, and a whole character of several bytes as well."""
    text = data.decode(errors="surrogateescape")
    first = _BAD_BYTE.search(text)
    if not first or _BAD_BYTE.search(text, first.start() + _MAX_SPOILT_BYTES):
        return False
    return not _BAD_BYTE.sub("", text).isascii()


def has_telltale(data: bytes) -> bool:
    """Whether some of the bytes are UTF-8 that cannot well be so by chance."""
    return bool(_TELLTALE.search(data.decode(errors="ignore")))


def is_ascii_but_for_one_sequence(data: bytes) -> bool:
    """Whether all that is not ASCII is one byte, or what is left of one character."""
    return bool(_ONE_SEQUENCE.fullmatch(data))


def has_only_broken_utf8(data: bytes) -> bool:
    """Whether the one fault is a sequence with the shape of UTF-8."""
    rest, faults = _BROKEN_SEQUENCE.subn(b"", data)
    return faults == 1 and rest.isascii()


def has_only_a_lead_byte(data: bytes) -> bool:
    """Whether the one fault is a letter that has lost its second byte."""
    return is_ascii_but_for_one_sequence(data) and bool(_LONE_LEAD_BYTE.search(data))


def may_be_double_byte(text: str) -> bool:
    """A few Chinese characters can be valid UTF-8, as letters that make no word."""
    foreign = [character for character in text if not character.isascii()]
    return len(foreign) < 6 and max(foreign) < "\u0800" and not _BESIDE_A_LETTER.search(text)
