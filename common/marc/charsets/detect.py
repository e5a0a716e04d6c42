"""Detects a record's character set from its bytes, since leaders are often wrong about it."""

import re
from typing import NamedTuple

from common.marc.charsets import iso5428, marc8, utf8
from common.marc.charsets.codecs import (
    ISO5426,
    ISO5428,
    MARC8,
    UTF8,
    canonical_name,
    decode_leniently,
    decode_text,
)
from common.marc.charsets.diacritics import REPLACEMENT
from common.marc.charsets.spelling import (
    SpellingScore,
    best_spelling,
    fits_code_page,
    is_western,
    score_spelling,
)
from common.marc.charsets.survey import CODE_PAGE
from common.marc.stages import RecordError

WESTERN = "cp1252"
UNIMARC_UNICODE = "50"  # its code in 100 $a
ENCODING_FLAG = "--encoding"

REPLACED = "unreadable bytes replaced with U+FFFD"
OVERRULED = "not in the character set that was named"

_TITLES = {
    WESTERN: "Windows-1252",
    MARC8: "MARC-8",
    ISO5426: "ISO 5426",
    ISO5428: "ISO 5428",
    UTF8: "UTF-8",
}
_LATIN_MARC_SETS = (MARC8, ISO5426)
# Named for a file, these leave room for records in MARC-8 or ISO 5426 that have a single accent.
_MIXED_WITH_MARC = {WESTERN, "iso8859-1", "iso8859-15", ISO5428}
_DOUBLE_BYTE = re.compile(r"gb|big5|cp9[345]\d|euc|shift_jis|johab")
_REPLACEMENT_RUN = re.compile(f"{REPLACEMENT}+")
# Their code pages share most bytes with the Western one, but not the letters.
_NON_WESTERN_LANGUAGES = frozenset(
    "alb bos ces cze est hrv hun lav lit pol ron rum scc scr slk slo slv srp tur vie".split()  # noqa: SIM905
)


class CharsetHints(NamedTuple):
    """What is known of a record's character set, apart from its text."""

    given: str | None = None  # by the operator
    declared: str | None = None  # by the file
    prevailing: str | None = None  # this and the next are as in `FileCharset`
    proven: str | None = None
    claims_unicode: bool = False
    is_unimarc: bool = False
    unimarc_sets: str = ""  # the codes in 100 $a
    language: str = ""

    @property
    def named(self) -> str | None:
        if not (name := self.given or self.declared):
            return None
        name = canonical_name(name)
        # Such files are turned into UTF-8 as they are split.
        return UTF8 if name.startswith(("utf-16", "utf-32")) else name

    @property
    def expects_utf8(self) -> bool:
        return self.claims_unicode or UTF8 in (self.named, self.prevailing)

    @property
    def claims_greek(self) -> bool:
        return iso5428.GREEK in (self.unimarc_sets[at : at + 2] for at in (0, 2, 4, 6))


class Detection(NamedTuple):
    """Decoded text, the set that it was in, and the repairs and notes to report."""

    text: str
    charset: str
    repairs: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


class CharsetError(RecordError):
    """The record's set cannot be detected, or is not the one that was named."""

    def __init__(self, fault: str, hints: CharsetHints) -> None:
        self._fault, self._was_given = fault, bool(hints.given)
        super().__init__(self.describe(ENCODING_FLAG))

    def describe(self, option: str | None) -> str:
        """The fault, with advice to use the caller's `option` if it has one that was not used."""
        if self._was_given or not option:
            return self._fault
        return (
            f"{self._fault}: name it with {option}, such as windows-1252, windows-1250, "
            "windows-1251, koi8-r, gb18030, big5, marc-8, iso5426 or iso5428"
        )


def detect(data: bytes, hints: CharsetHints) -> Detection:
    """Decode as UTF-8, as a set with escapes, or as the 8-bit set that fits best.

    Notes a guess if another set could fit, and raises `CharsetError` if one fits equally well.
    """
    detection = (
        _as_shifted_greek(data, hints)
        or _as_utf8(data, hints)
        or _as_escaped_marc8(data)
        or _as_eight_bit(data, hints)
    )
    named = hints.named
    if detection is None:
        found = re.search(rb"[\x80-\xff][^\x00-\x1f]{0,7}", data)
        sample = f" (bytes {found[0].hex(' ')})" if found else ""
        fault = f"the text is not {named}" if named else "the character set cannot be told"
        raise CharsetError(fault + sample, hints)
    if named and detection.charset != named and not data.isascii():
        return detection._replace(notes=(*detection.notes, OVERRULED))
    return detection


def _as_shifted_greek(data: bytes, hints: CharsetHints) -> Detection | None:
    if not (hints.claims_greek and iso5428.SHIFT.search(data)) or utf8.is_mostly_utf8(data):
        return None
    return _with_losses(iso5428.decode(data, hints.unimarc_sets), ISO5428)


def _as_utf8(data: bytes, hints: CharsetHints) -> Detection | None:
    try:
        text = data.decode()
    except UnicodeDecodeError:
        return None
    named = hints.named
    if not text.isascii():
        return _as_multibyte_utf8(data, Detection(text, UTF8), hints)
    if "\x1b" in text and named and named.startswith("iso2022"):
        return _decode_strictly(data, named)
    if marc8.ESCAPE.search(data):
        return None
    if "&#" in text and not hints.claims_unicode and named != UTF8:
        return Detection(marc8.decode(data), MARC8) if "\x1b" not in text else Detection(text, UTF8)
    return Detection(text, UTF8)


def _as_multibyte_utf8(data: bytes, detection: Detection, hints: CharsetHints) -> Detection | None:
    """Some Chinese characters are UTF-8 by chance, and so are pairs of letters such as ÓŁ."""
    named = hints.named
    if hints.claims_unicode or named == UTF8:
        return detection
    if named and _DOUBLE_BYTE.match(named):
        return None if utf8.may_be_double_byte(detection.text) else detection
    if utf8.has_telltale(data) or not fits_code_page(data, named):
        return detection
    return None if named else _guessed(detection, hints)


def _as_escaped_marc8(data: bytes) -> Detection | None:
    if marc8.ESCAPE.search(data) and not utf8.is_mostly_utf8(data):
        return _decode_leniently(data, MARC8)
    return None


def _as_eight_bit(data: bytes, hints: CharsetHints) -> Detection | None:
    """The readings are tried from the surest to the most doubtful."""
    if _is_damaged_utf8(data, hints):
        return _decode_leniently(data, UTF8)
    if detection := _as_greek(data, hints):
        return detection
    usual = hints.prevailing if hints.prevailing in _LATIN_MARC_SETS else None
    charset, score = best_spelling(data, usual or (ISO5426 if hints.is_unimarc else MARC8))
    if (named := hints.named) and named != UTF8:
        return _as_named(data, named, charset, score, hints)
    if detection := _as_marc_set(data, charset, score, hints):
        return detection
    may_be_western = not (score.is_well_spelt or usual or hints.language in _NON_WESTERN_LANGUAGES)
    if may_be_western and is_western(data):
        return _guessed(Detection(data.decode(WESTERN), WESTERN), hints)
    return _as_ascii_with_a_bad_byte(data, hints)


def _is_damaged_utf8(data: bytes, hints: CharsetHints) -> bool:
    named = hints.named
    if named and _DOUBLE_BYTE.match(named) and _decode_strictly(data, named):
        return False
    if utf8.is_mostly_utf8(data):
        return True
    if utf8.is_utf8_but_for_one_byte(data):
        if named in (None, UTF8) and hints.expects_utf8 and hints.proven != CODE_PAGE:
            return True
        return utf8.has_telltale(data) and not fits_code_page(data, named)
    # In ISO 5426, the lead byte would put an accent on the next letter.
    may_be_iso5426 = hints.is_unimarc and not hints.unimarc_sets.startswith(UNIMARC_UNICODE)
    return (
        hints.claims_unicode
        and named in (None, UTF8)
        and (
            utf8.has_only_broken_utf8(data)
            or (utf8.has_only_a_lead_byte(data) and not may_be_iso5426)
        )
    )


def _as_ascii_with_a_bad_byte(data: bytes, hints: CharsetHints) -> Detection | None:
    """The last resort, for a record that should be UTF-8 and has nothing else to show it."""
    is_expected = hints.given or (hints.expects_utf8 and hints.proven != CODE_PAGE)
    if is_expected and utf8.is_ascii_but_for_one_sequence(data):
        return _decode_leniently(data, UTF8)
    return None


def _as_greek(data: bytes, hints: CharsetHints) -> Detection | None:
    is_expected = hints.claims_greek or ISO5428 in (hints.proven, hints.named)
    if not (is_expected or iso5428.ACCENT.search(data)):
        return None
    score, detection = iso5428.score_greek(data), _decode_leniently(data, ISO5428)
    is_plain = score.is_convincing and score.accented > 1
    if hints.named not in (None, UTF8, ISO5428):
        return detection if is_plain and not score.flaws else None
    # With no Greek word, the bytes are marks and signs of whichever set fills the upper half.
    is_upper_half = score.words or hints.unimarc_sets[2:4] == iso5428.GREEK
    if is_plain or (is_expected and is_upper_half and score.is_possible):
        return detection
    return _guessed(detection, hints) if score.is_convincing and hints.proven != CODE_PAGE else None


def _as_named(
    data: bytes, named: str, best: str, score: SpellingScore, hints: CharsetHints
) -> Detection | None:
    """In the set that was named, unless the `best` spelt is plainly right or the only way."""
    if _overrules_named(data, score, named, hints):
        return _as_marc_set(data, best, score, hints) or _decode_strictly(data, named)
    if detection := _decode_strictly(data, named):
        return detection
    as_named, as_best = _without_stray_bytes(data, named), _as_marc_set(data, best, score, hints)
    return (as_best or as_named) if best == hints.prevailing else (as_named or as_best)


def _overrules_named(data: bytes, score: SpellingScore, named: str, hints: CharsetHints) -> bool:
    """Whether a record of a mixed file is plainly MARC-8 or ISO 5426, whatever was named."""
    if score.flaws * 4 > score.sure:
        return False
    if named in _LATIN_MARC_SETS:
        return score.sure > 0 and score_spelling(data, named).weight < 0
    if hints.proven not in _LATIN_MARC_SETS and fits_code_page(data, named):
        return False
    is_mixed = named in _MIXED_WITH_MARC and hints.prevailing != CODE_PAGE
    return score.sure >= (1 if is_mixed else 3) and score.sure > score.rare


def _without_stray_bytes(data: bytes, named: str) -> Detection | None:
    """Bytes that the set lacks are replaced, unless they show that it is the wrong one."""
    text = decode_leniently(data, named)
    losses = text.count(REPLACEMENT)
    if named in _LATIN_MARC_SETS:
        score = score_spelling(data, named)
        # A byte below 0xC0 is no letter in a code page, but a blank or a sign that was pasted in.
        letters = decode_leniently(re.sub(rb"[^\xc0-\xff]", b"", data), named).count(REPLACEMENT)
        is_stray = score.weight > 0 or (score.flaws <= losses + 1 and letters <= 1)
    else:
        is_stray = losses == 1 or 10 * losses <= sum(not each.isascii() for each in text)
    return _with_losses(text, named) if is_stray else None


def _as_marc_set(
    data: bytes, charset: str, score: SpellingScore, hints: CharsetHints
) -> Detection | None:
    if not _is_score_enough(data, charset, score, hints):
        return None
    detection = _decode_leniently(data, charset)
    is_settled = hints.proven in _LATIN_MARC_SETS or not fits_code_page(data)
    return detection if is_settled else _guessed(detection, hints)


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


def _guessed(detection: Detection, hints: CharsetHints) -> Detection:
    doubt = "a guess" if hints.given else f"if that is wrong, give {ENCODING_FLAG}"
    return detection._replace(notes=(f"read as {_TITLES[detection.charset]} ({doubt})",))


def _decode_strictly(data: bytes, charset: str) -> Detection | None:
    try:
        return Detection(decode_text(data, charset), charset)
    except UnicodeError:
        return None


def _decode_leniently(data: bytes, charset: str) -> Detection:
    return _with_losses(decode_leniently(data, charset), charset)


def _with_losses(text: str, charset: str) -> Detection:
    text, losses = _REPLACEMENT_RUN.subn(REPLACEMENT, text)
    return Detection(text, charset, (REPLACED,) if losses else ())
