"""Numbers and codes in the one form in which they are compared.

Each normaliser returns every form under which a value is filed; a term is looked up by the first.
"""

import re
import unicodedata
from collections.abc import Callable

from common.semantics.text.analyser import Analyser

Normaliser = Callable[[str], list[str]]

_fold = Analyser().fold
_DASHES = dict.fromkeys(map(ord, "‐‑‒–—−"), "-")
_STANDARD_NUMBER = re.compile(r"(?:urn:)?(?:e?-?is[bs]n(?:-1[03]|-l)?[: ]*)?(\d[\d .-]*(?:x\b)?)")
_OCLC = re.compile(r"(?:\(ocolc\) ?)?(?:ocm|ocn|ocl7|on)? ?0*(\d+)\b")
_DEWEY = re.compile(r"^[cj]?\d{3}[/'.][\d/'.]+")
_MARKED_OCLC = re.compile(r"\(ocolc\)|(?:ocm|ocn|ocl7|on) ?\d")
_CALL_NUMBER_PART = re.compile(r"\d+(?:\.\d+)?|[^\W\d_]+")
_CLASS = re.compile(r"^([^0-9]+)([0-9]+)")
_YEAR = re.compile(r"(?<!\d)\d{4}(?!\d)", re.ASCII)
_LANGUAGE = re.compile("[a-z]{3}")
_INVISIBLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u200b-\u200f\u202a-\u202e\ufeff]")


def key(text: str) -> list[str]:
    """As written, but for case and spacing: CO is not CO_UNI, nor 1-23 the same as 12-3."""
    return [plain] if (plain := _plain(text)) else []


def number(text: str) -> list[str]:
    """Letters and digits alone."""
    return _forms(_fold(text).replace(" ", ""))


def isbn(text: str) -> list[str]:
    """As given, and in its other length too when its check digit is right."""
    digits = _standard_number(text, (13, 10))
    if len(digits) == 10 and digits[:9].isdigit() and digits == _isbn10(digits[:9]):
        return [digits, _isbn13(digits[:9])]
    if len(digits) == 13 and digits[3:12].isdigit() and digits == _isbn13(digits[3:12]):
        return [digits, _isbn10(digits[3:12])]
    return _forms(digits)


def issn(text: str) -> list[str]:
    return _forms(_standard_number(text, (8,)))


def lccn(text: str) -> list[str]:
    """The Library of Congress's rule: no blanks, no revision, and six digits after the year."""
    compact = _plain(text).replace(" ", "").removeprefix("(dlc)").partition("/")[0]
    year, hyphen, serial = compact.partition("-")
    return _forms(year + serial.zfill(6) if hyphen and serial.isdigit() else year + serial)


def oclc(text: str) -> list[str]:
    """Only after a prefix may more follow: the start of an ISBN or ISSN is no OCLC number."""
    plain = _plain(text)
    match = _OCLC.fullmatch(plain) if plain[:1].isdigit() else _OCLC.match(plain)
    return [match[1]] if match else []


def marked_oclc(text: str) -> list[str]:
    """An OCLC number among other systems' numbers, where only its prefix tells."""
    return oclc(text) if _MARKED_OCLC.match(_plain(text)) else []


def call_number(text: str) -> list[str]:
    """Runs of letters and of digits, however they were spaced: QA76.9.D3 is QA 76.9 .D3."""
    # In a Dewey number alone, a slash or prime only marks where it may be shortened.
    plain = _DEWEY.sub(lambda dewey: re.sub("[/']", "", dewey[0]), _plain(text))
    return _forms(" ".join(_CALL_NUMBER_PART.findall(plain)))


def class_letters(normal: str) -> str:
    """What stands before a call number's first number. Dewey and UDC numbers have none."""
    return match[1] if (match := _CLASS.match(normal)) else ""


def shelf_key(normal: str) -> str:
    """After letters comes a whole number, so QA9 is before QA76. All others are decimals."""
    return _CLASS.sub(lambda match: match[1] + match[2].zfill(12), normal)


def year(text: str) -> list[str]:
    match = _YEAR.search(text)
    return [match[0]] if match and match[0] not in ("0000", "9999") else []


def date(text: str) -> list[str]:
    """YYYYMMDD, from a timestamp or from 008's YYMMDD."""
    digits = text.strip()[:8]
    if not (digits.isascii() and digits.isdigit()) or len(digits) not in (6, 8):
        return []
    # No MARC record was entered before 1966.
    return [digits if len(digits) == 8 else ("19" if digits >= "66" else "20") + digits]


def code(text: str) -> list[str]:
    """A coded value. Blanks and fill characters alone say nothing."""
    return key(text.replace("#", " ").strip(" |"))


def coded(text: str) -> list[str]:
    """A coded position, where a blank has a meaning. It is written #."""
    return key(text.replace("#", " ").strip() or "#") if text else []


def languages(text: str) -> list[str]:
    """Older records run their three-letter codes together."""
    return _LANGUAGE.findall(text.lower())


NORMALISERS: dict[str, Normaliser] = {
    normaliser.__name__.replace("_", "-"): normaliser
    for normaliser in (
        *(key, number, isbn, issn, lccn, oclc, marked_oclc, call_number),
        *(year, date, code, coded, languages),
    )
}


def _plain(text: str) -> str:
    if not (text.isascii() and text.isprintable()):
        text = _INVISIBLE.sub(" ", unicodedata.normalize("NFKC", text)).translate(_DASHES)
    return " ".join(text.casefold().split())


def _forms(normal: str) -> list[str]:
    return [normal] if normal else []


def _standard_number(text: str, lengths: tuple[int, ...]) -> str:
    """The digits, without a label before them or a qualifier after."""
    match = _STANDARD_NUMBER.match(_plain(text).lstrip("([ "))
    groups = re.sub("[.-]", "", match[1]).split() if match else []
    runs = ["".join(groups[: count + 1]) for count in range(len(groups))]
    # Spaces may part the number's own groups, or the number from a volume or a price.
    whole = [run for length in lengths for run in runs if len(run) == length]
    likely = [run for run in whole if len(run) != 13 or run.startswith("97")]
    return likely[0] if likely else "".join(groups)


def _isbn10(body: str) -> str:
    check = sum(weight * int(digit) for weight, digit in enumerate(body, 1)) % 11
    return body + "0123456789x"[check]


def _isbn13(body: str) -> str:
    digits = "978" + body
    check = -sum(int(digit) * (3 if at % 2 else 1) for at, digit in enumerate(digits)) % 10
    return f"{digits}{check}"
