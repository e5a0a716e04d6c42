"""Detects a record's character set from its bytes, since leaders are often wrong about it."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from common.marc.charsets import iso5426, marc8
from common.marc.charsets.codecs import ISO5426, MARC8, UTF8, canonical_name, decode_text
from common.marc.charsets.diacritics import REPLACEMENT
from common.marc.charsets.spelling import SpellingScore, is_western, score_spelling

# The prevailing set of a file that is in none of those that can be detected.
CODE_PAGE = "code page"
WESTERN = "cp1252"

REPLACED = "unreadable bytes replaced with U+FFFD"
GUESSED = "read as Windows-1252 (if that is wrong, give --encoding)"
OVERRULED = "not in the character set that was named"

_MAX_VOTES = 60  # records that decide the prevailing set
_DECODERS = {MARC8: marc8.decode, ISO5426: iso5426.decode}
_WESTERN_NAMES = {WESTERN, "iso8859-1", "iso8859-15"}
_DOUBLE_BYTE = re.compile(r"gb|big5|cp9[345]\d|euc|shift_jis|johab")
_BESIDE_A_LETTER = re.compile(r"(?<!\x1f)[A-Za-z][\x80-\u036f]|[\x80-\u036f][A-Za-z]")
_BROKEN_UTF8 = re.compile(rb"[\xc2-\xfd][\x80-\xbf]{2,}")
_REPLACEMENT_RUN = re.compile(f"{REPLACEMENT}+")
# Their code pages share most bytes with the Western one, but not the letters.
_NON_WESTERN_LANGUAGES = frozenset(
    "alb bos ces cze est hrv hun lav lit pol ron rum scc scr slk slo slv srp tur vie".split()  # noqa: SIM905
)


class CharsetHints(NamedTuple):
    """What is known of a record's character set, apart from its text."""

    named: str | None = None  # by the operator, or by the file
    prevailing: str | None = None  # in the records around
    claims_unicode: bool = False
    is_unimarc: bool = False
    language: str = ""


class Detection(NamedTuple):
    """Decoded text, the set that it was in, and the repairs to report."""

    text: str
    charset: str
    repairs: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


class CharsetError(ValueError):
    """The set cannot be detected. The message names the flag that gives it."""


def detect(data: bytes, hints: CharsetHints) -> Detection:
    """Decode as UTF-8, as MARC-8 with escapes, or as the 8-bit set that fits best.

    Raises `CharsetError` rather than guess between sets that fit equally.
    """
    named = hints.named and canonical_name(hints.named)
    if named and named.startswith(("utf-16", "utf-32")):
        named = UTF8  # such files are turned into UTF-8 as they are split
    detection = (
        _as_utf8(data, named, hints) or _as_escaped_marc8(data) or _as_eight_bit(data, named, hints)
    )
    if detection is None:
        raise CharsetError(_describe_failure(data, named))
    if named and detection.charset != named and not data.isascii():
        return detection._replace(repairs=(*detection.repairs, OVERRULED))
    return detection


def _describe_failure(data: bytes, named: str | None) -> str:
    found = re.search(rb"[\x80-\xff][^\x00-\x1f]{0,7}", data)
    sample = f" (bytes {found[0].hex(' ')})" if found else ""
    fault = f"the text is not {named}" if named else "the character set cannot be told"
    return (
        f"{fault}{sample}: name it with --encoding, such as windows-1252, windows-1251, "
        "koi8-r, gb18030, big5, marc-8 or iso5426"
    )


def _as_utf8(data: bytes, named: str | None, hints: CharsetHints) -> Detection | None:
    try:
        text = data.decode()
    except UnicodeDecodeError:
        return None
    if not text.isascii():
        is_chance = named and not hints.claims_unicode and _is_utf8_by_chance(text, named)
        return None if is_chance else Detection(text, UTF8)
    if "\x1b" in text and named and named.startswith("iso2022"):
        return _decode_strictly(data, named)
    if marc8.ESCAPE.search(data):
        return None
    if "&#" in text and not hints.claims_unicode and named != UTF8:
        return Detection(marc8.decode(data), MARC8) if "\x1b" not in text else Detection(text, UTF8)
    return Detection(text, UTF8)


def _is_utf8_by_chance(text: str, named: str) -> bool:
    """A few Chinese characters can be valid UTF-8, as letters that make no word."""
    foreign = [character for character in text if not character.isascii()]
    return bool(
        _DOUBLE_BYTE.match(named)
        and len(foreign) < 6
        and max(foreign) < "\u0800"
        and not _BESIDE_A_LETTER.search(text)
    )


def _as_escaped_marc8(data: bytes) -> Detection | None:
    if marc8.ESCAPE.search(data) and not _is_mostly_utf8(data):
        return _decode_leniently(data, MARC8)
    return None


def _as_eight_bit(data: bytes, named: str | None, hints: CharsetHints) -> Detection | None:
    prevailing = hints.prevailing if hints.prevailing in _DECODERS else None
    charset, score = _best_spelling(data, prevailing or (ISO5426 if hints.is_unimarc else MARC8))
    legacy = None if named == UTF8 else named
    if legacy and (detection := _as_named(data, legacy, score, hints)):
        return detection
    if detection := _as_damaged_utf8(data, hints):
        return detection
    if _is_score_enough(data, charset, score, hints):
        return _decode_leniently(data, charset)
    if score.is_well_spelt or prevailing or legacy:
        return None
    if is_western(data) and hints.language not in _NON_WESTERN_LANGUAGES:
        return Detection(data.decode(WESTERN), WESTERN, (GUESSED,))
    return None


def _as_named(
    data: bytes, named: str, best_score: SpellingScore, hints: CharsetHints
) -> Detection | None:
    if _overrules_named(data, best_score, named, hints):
        return None
    if detection := _decode_strictly(data, named):
        return detection
    if named in _DECODERS and score_spelling(data, named).weight > 0:
        return _decode_leniently(data, named)
    return None


def _as_damaged_utf8(data: bytes, hints: CharsetHints) -> Detection | None:
    if _is_mostly_utf8(data) or (hints.claims_unicode and _has_only_broken_utf8(data)):
        text = _REPLACEMENT_RUN.sub(REPLACEMENT, data.decode(errors="replace"))
        return Detection(text, UTF8, (REPLACED,))
    return None


def _is_score_enough(data: bytes, charset: str, score: SpellingScore, hints: CharsetHints) -> bool:
    """The bar is lower for a record whose neighbours are in the set, and higher if not."""
    if hints.prevailing == CODE_PAGE:
        return score.is_convincing and score.sure >= 3
    if score.is_convincing:
        return True
    if charset == hints.prevailing:
        is_tolerable = score.flaws <= max(1, score.sure + score.likely)
        return score.is_well_spelt or (is_tolerable and not is_western(data))
    return charset == ISO5426 and score.is_well_spelt and not is_western(data)


def _best_spelling(data: bytes, usual: str) -> tuple[str, SpellingScore]:
    """MARC-8 or ISO 5426, whichever scores better, with the benefit of doubt to `usual`."""
    first = score_spelling(data, usual)
    if first.sure and not first.flaws:
        return usual, first
    unusual = ISO5426 if usual == MARC8 else MARC8
    second = score_spelling(data, unusual)
    return (unusual, second) if second.sure and second.weight > first.weight else (usual, first)


def _overrules_named(data: bytes, score: SpellingScore, named: str, hints: CharsetHints) -> bool:
    """Whether a record of a mixed file is plainly MARC-8 or ISO 5426, whatever was named."""
    if score.flaws * 4 > score.sure:
        return False
    if named in _DECODERS:
        return score.sure > 0 and score_spelling(data, named).weight < 0
    is_mixed = named in _WESTERN_NAMES and hints.prevailing != CODE_PAGE
    return score.sure >= (1 if is_mixed else 3) and score.sure > score.rare


def _decode_strictly(data: bytes, charset: str) -> Detection | None:
    try:
        return Detection(decode_text(data, charset), charset)
    except UnicodeError:
        return None


def _decode_leniently(data: bytes, charset: str) -> Detection:
    text, losses = _REPLACEMENT_RUN.subn(REPLACEMENT, _DECODERS[charset](data))
    return Detection(text, charset, (REPLACED,) if losses else ())


def _is_mostly_utf8(data: bytes) -> bool:
    """Chinese code pages are up to half valid UTF-8 by chance, so the bar is high."""
    text = data.decode(errors="replace")
    losses = text.count(REPLACEMENT)
    valid = len(text) - len(text.encode("ascii", "ignore")) - losses
    in_words = len(_BESIDE_A_LETTER.findall(text))
    return valid >= 5 * max(losses, 1) or (in_words >= 2 * losses and valid >= 2)


def _has_only_broken_utf8(data: bytes) -> bool:
    """Whether the one fault is a sequence with the shape of UTF-8."""
    rest, faults = _BROKEN_UTF8.subn(b"", data)
    return faults == 1 and rest.isascii()


def prevailing_charset(records: Iterable[bytes]) -> str | None:
    """The set of nearly all these records, if they agree; it settles those that could be either."""
    votes: Counter[str] = Counter()
    for data in records:
        if data.isascii():
            if marc8.ESCAPE.search(data):
                votes[MARC8] += 1
        elif _decode_strictly(data, UTF8):
            votes[UTF8] += 1
        elif marc8.ESCAPE.search(data):
            votes[MARC8] += 1
        else:
            charset, score = _best_spelling(data, MARC8)
            if score.is_convincing:
                votes[charset] += 1
            elif score.flaws:
                votes[CODE_PAGE] += 1
        if votes.total() == _MAX_VOTES:
            break
    if not votes:
        return None
    charset, count = votes.most_common(1)[0]
    return charset if count >= votes.total() * (0.6 if charset == CODE_PAGE else 0.95) else None
