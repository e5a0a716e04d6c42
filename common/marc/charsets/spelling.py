"""How well bytes read as MARC-8, as ISO 5426 and as a Latin code page.

Nearly any bytes decode in all three, so what counts is whether the result is spelt like a language.
"""

import re
import unicodedata
from codecs import charmap_decode
from typing import NamedTuple

from common.marc.charsets import iso5426, marc8
from common.marc.charsets.codecs import ISO5426, MARC8, decode_leniently
from common.marc.charsets.diacritics import REPLACEMENT

_TABLES = {MARC8: marc8.table(), ISO5426: iso5426.TABLE}
_MAX_SCORED_BYTES = 200_000

# The marked letters of Europe's alphabets, of Vietnamese, and of the usual romanisations.
_COMMON_LETTERS = frozenset(
    unicodedata.normalize("NFD", letter)
    for letter in "àèìòùáéíóúýćńśźâêîôûãõñāēīōūăĭŭğėżṁṅäëïöüčďěňřšťžåůőűçşţąęįųșțḍḥḷṃṇṛṣṭẓḳ"
    "ạẹịọụảẻỉỏủấầẩẫậắằẳẵặếềểễệốồổỗộḫģķļņŏ"
)

_VOWEL = "[aeiouyà-åè-ïò-öù-ü]"
# An upper-half byte in a place where Western European text could have it in Windows-1252.
_WESTERN = re.compile(
    rf"""
        # A letter: in a word, and no capital after a small letter.
        (?: (?<=[a-z]) | (?<![0-9])(?=.[a-z]) | (?=à) | (?<=[ç-éä])(?=[ãõä]) )
        (?-i: (?<![a-z\xdf-\xff]) | (?![\xc0-\xde]) )
        (?:
            (?<!{_VOWEL}) [àáâäåæèíîóôöøúûü] (?!{_VOWEL})
          | (?<!{_VOWEL}) ê (?=[clmnstv])
          | é (?![\xc0-\xff]{{2}})
          | (?<=[iu]) [áèêó] (?!{_VOWEL}) | (?<=é) â (?!{_VOWEL})
          | (?<=[eu]) å (?!{_VOWEL})
          | (?<=[aeou]) [ëï] | (?<!{_VOWEL}) í (?=[ao]) | (?<=[a-z]) [ìòù] (?![a-z])
          | (?<!{_VOWEL}) [äö] (?=[uiyä]) | (?<=[äy]) [äö] | (?-i: [ÄÖÜ] (?=[A-Z]) )
          | ã (?=[oe]s?(?![a-z])) | õ (?=e) | ç (?=[aouãõ])
          | (?<={_VOWEL}) ñ (?={_VOWEL}) | (?<={_VOWEL}) ß
        )
        # A sign.
      | (?<![a-z]) [£©«] (?=[ 0-9a-z]) | (?<=[ a-z.!?]) » | (?<=[0-9n ]) ° | ° (?=[cf]\b)
      | (?<=[a-z]) \x92 | (?<![a-z]) \x93 | \x94 (?![a-z]) | (?<=[ 0-9]) [\x96\x97]
      | (?<![a-z]) \xa0 | \xa0 (?![a-z])
    """,
    re.VERBOSE | re.IGNORECASE,
)
_UPPER_HALF = re.compile(rb"[\x80-\xff]")
_SUBFIELD_CODE = re.compile(rb"\x1f[!-~]")
_NON_ASCII_UNIT = re.compile(r"([\u0300-\u036f\ufe20-\ufe23]+)(.?)|[^\x00-\x7f]", re.DOTALL)

# Where a sign belongs. Anywhere else it counts against the set.
_SIGN_IN_PLACE = re.compile(
    r"""[£€$¥©℗±§](?=\ ?[0-9\[])
      | (?<=[0-9Nn])° | (?<=\b[A-Ga-g])[♭♯] | (?<=[Ll])·(?=[Ll]) | (?<=[0-9 ])ℓ(?![a-z])
      | ¿(?=[^?\x1e]{0,300}\?) | ¡(?=[^!\x1e]{0,300}!) | «(?=[^»\x1e]{0,300}»)
      | \x98(?=[^\x9c\x1e]{0,99}\x9c)
    """,
    re.VERBOSE,
)
_SIGN_ANYWHERE = re.compile(r"[®»†‡′″‘’“”„‚\x9c\u200c\u200d]|[£€$¥©℗±§°♭♯·¿¡](?![^\W\d_])")

# The usual code pages of Europe's Latin alphabets, and the letters of each alphabet.
_CODE_PAGES = "cp1250 cp1252 cp1254 cp1257 iso8859-2 iso8859-4 cp775 cp852 cp857".split()  # noqa: SIM905
_ALPHABETS = [
    frozenset(letters + letters.upper() + "İ\xa0„“”‘’«»–—…°§©")
    for letters in (
        "áäčďéěíĺľňóôöŕřšťúůüýž",  # Czech and Slovak
        "ąćęéłńóśźż",  # Polish
        "áéíóöőúüű",  # Hungarian
        "čćđšž",  # Croatian and Slovene
        "ăâîşţ",  # Romanian
        "âçëğıîöşûü",  # Turkish and Albanian
        "ąčėęįšųūž",  # Lithuanian
        "āčēģīķļņōšūž",  # Latvian
        "äåõöšüž",  # Estonian, Finnish and Swedish
        "áæðéíóöúýþ",  # Icelandic
        "àáâãçéêíñóôõúü",  # Portuguese and Spanish
    )
]
_CAPITALS = "".join(filter(str.isupper, frozenset().union(*_ALPHABETS)))
# What none of those languages spells (jā is a Latvian prefix), but MARC-8 and ISO 5426 often do.
_MISSPELT = re.compile(f"(?i:(?:[âôō]|(?<!j)ā)[aeo]|[ðđ]c)|[a-z][{_CAPITALS}]")


class SpellingScore(NamedTuple):
    """How many of a text's non-ASCII letters and signs got each verdict, in one character set."""

    sure: int  # well spelt, and not so in a Western code page
    likely: int  # well spelt either way
    rare: int  # possible, though in no common alphabet
    flaws: int  # impossible, or better explained by a Western code page

    @property
    def is_convincing(self) -> bool:
        return self.sure >= max(1, 2 * self.flaws)

    @property
    def is_well_spelt(self) -> bool:
        return self.sure + self.likely > 0 and not self.flaws and not self.rare

    @property
    def weight(self) -> int:
        return 2 * self.sure + self.likely - 2 * self.flaws


def score_spelling(data: bytes, charset: str) -> SpellingScore:
    """Score bytes with no escape sequences as MARC-8 or as ISO 5426."""
    data = _SUBFIELD_CODE.sub(b"  ", data[:_MAX_SCORED_BYTES])
    latin = data.decode("latin-1")
    text = charmap_decode(data, "strict", _TABLES[charset])[0]
    counts = dict.fromkeys(SpellingScore._fields, 0)
    for unit in _NON_ASCII_UNIT.finditer(text):
        verdict = _judge_marks(unit[1], unit[2]) if unit[1] else _judge_spacing(text, unit.start())
        # The letters of ISO 5426 have the bytes of other letters in every Latin code page.
        is_any_letter = not unit[1] and unit[0].isalpha() and latin[unit.start()] >= "à"
        if verdict == "sure" and (is_any_letter or _WESTERN.match(latin, unit.start())):
            verdict = "likely"
        elif verdict == "rare" and _WESTERN.match(latin, unit.start()):
            verdict = "flaws"
        counts[verdict] += 1
    return SpellingScore(**counts)


def best_spelling(data: bytes, usual: str) -> tuple[str, SpellingScore]:
    """MARC-8 or ISO 5426, whichever scores better, with the benefit of doubt to `usual`."""
    first = score_spelling(data, usual)
    if first.sure and not first.flaws:
        return usual, first
    unusual = ISO5426 if usual == MARC8 else MARC8
    second = score_spelling(data, unusual)
    return (unusual, second) if second.sure and second.weight > first.weight else (usual, first)


def _judge_marks(marks: str, letter: str) -> str:
    """The verdict on combining marks and their letter: a field of `SpellingScore`."""
    if len(marks) > 2 or not letter.isalpha():
        return "flaws"
    if marks[0] in "\ufe20\ufe21" and letter in "TtSsIiAaUuEeOo":
        return "sure" if marks[0] == "\ufe21" and letter in "Ss" else "likely"
    spelt = unicodedata.normalize("NFD", letter.lower() + marks)
    if spelt in _COMMON_LETTERS or (letter in "ơưƠƯ" and len(marks) == 1):
        return "sure"
    return "rare" if letter.isascii() else "flaws"


def _judge_spacing(text: str, at: int) -> str:
    """The verdict on a character that is not a combining mark."""
    character = text[at]
    if _SIGN_IN_PLACE.match(text, at):
        return "sure"
    if _SIGN_ANYWHERE.match(text, at):
        return "rare"
    if character == REPLACEMENT or not character.isalpha() or character == "ℓ":
        return "flaws"
    return _judge_letter(text[at - 1 : at], character, text[at + 1 : at + 2])


def _judge_letter(before: str, letter: str, after: str) -> str:
    """The verdict on a special letter, such as ø, by its neighbours."""
    if letter.isupper() and (before.islower() or (before.isalpha() and after.islower())):
        return "flaws"
    if _is_plain_letter(after):
        # Within a word, these have the bytes of Polish ł and of Western º, µ and ´.
        return "likely" if letter in "đðþ" and before.isalpha() else "sure"
    if _is_plain_letter(before) or (after and unicodedata.combining(after)):
        return "sure" if letter == "ł" else "likely"
    return "rare" if (before + after).isascii() else "flaws"


def _is_plain_letter(character: str) -> bool:
    return character.isascii() and character.isalpha()


def fits_code_page(data: bytes, charset: str | None = None) -> bool:
    """Whether the bytes could be one of the languages whose letters can pass for MARC-8.

    They are tried in `charset`, or else in those languages' usual code pages.
    """
    data = _SUBFIELD_CODE.sub(b"  ", data[:_MAX_SCORED_BYTES])
    upper_half = bytes(set(data) - set(range(0x80)))
    return any(
        any(map(set(decode_leniently(upper_half, page)).issubset, _ALPHABETS))
        and not _MISSPELT.search(decode_leniently(data, page))
        for page in ((charset,) if charset else _CODE_PAGES)
    )


def is_western(data: bytes) -> bool:
    """Whether every upper-half byte stands where a Western European language could have it."""
    data = _SUBFIELD_CODE.sub(b"  ", data)
    latin = data.decode("latin-1")
    return all(_WESTERN.match(latin, byte.start()) for byte in _UPPER_HALF.finditer(data))
