"""What a term asks of a word, heading or value: a range of texts, and perhaps a test of each."""

import re
from collections.abc import Callable
from functools import cache, lru_cache
from os.path import commonprefix
from typing import Any

import re2
from msgspec import Struct

from common.model.diagnostics import Condition, DiagnosticError
from common.semantics.text.normalisers import class_letters, shelf_key

MIN_CHARACTER, MAX_CHARACTER = (
    "\x01",
    "\U0010ffff",
)  # what sorts before, and after, every character of ours
# Masks, as they stand in normalised text.
ANY_RUN, ONE, AT_MOST_ONE = "\x02", "\x03", "\x04"
_MASK_REGEX = {ANY_RUN: ".*", ONE: ".", AT_MOST_ONE: ".?"}
_MASKS = re.compile(f"([{ANY_RUN}{ONE}{AT_MOST_ONE}]+)")
_WRITTEN_MASKS = {
    "mask": re.compile("(#)"),
    "z39.58": re.compile(r"(\\.|#|\?[0-9]{0,2})", re.DOTALL),
}


class TextPattern(Struct, frozen=True):
    low: str
    high: str  # the first text past the range
    test: str = ""  # the name of one of _TESTS
    argument: str = ""

    @property
    def is_literal(self) -> bool:
        return not self.test and self.high == self.low + MIN_CHARACTER

    @property
    def is_prefix(self) -> bool:
        return not self.test and self.high == self.low + MAX_CHARACTER

    @property
    def prefix(self) -> str:
        return commonprefix([self.low, self.high])

    def matches(self, text: str) -> bool:
        if not self.low <= text < self.high:
            return False
        return not self.test or bool(_TESTS[self.test](self.argument, text))


EVERYTHING = TextPattern("", MAX_CHARACTER)


def literal(text: str) -> TextPattern:
    return TextPattern(text, text + MIN_CHARACTER)


def starting(text: str) -> TextPattern:
    return TextPattern(text, text + MAX_CHARACTER)


def masked(text: str, first_words: bool = False) -> TextPattern:
    """Normalised text, in which there may be masks. With `first_words`, more words may follow."""
    prefix, *rest = (text,) if text.isprintable() else _MASKS.split(text)
    if not rest:
        return TextPattern(text, text + "!") if first_words else literal(text)
    if rest == [ANY_RUN, ""]:
        return starting(prefix)
    source = "".join(_MASK_REGEX.get(each) or re2.escape(each) for each in text)
    return TextPattern(
        prefix, prefix + MAX_CHARACTER, "regex", source + ("( .*)?" if first_words else "")
    )


def regular(source: str, first_words: bool = False) -> TextPattern:
    """RE2 takes time in proportion to the text, whatever the expression."""
    _compiled(source)
    plain = "" if "|" in source else re.match(r"\^?((?:[a-z0-9](?![*?{]))*)", source)[1]  # type: ignore[index]
    whole = f"(?:{source.removesuffix('$')})( .*)?" if first_words else source
    return TextPattern(plain, plain + MAX_CHARACTER, "regex", whole)


def compared(relation: str, first: TextPattern, last: TextPattern) -> TextPattern:
    """What stands in this relation to a term. Only a range has a `last` that is not its `first`."""
    lows = {"<": "", "<=": "", ">": first.high}
    highs = {"<": first.low, ">": MAX_CHARACTER, ">=": MAX_CHARACTER}
    return TextPattern(lows.get(relation, first.low), highs.get(relation, last.high))


def shelved(between: TextPattern) -> TextPattern:
    """A range of call numbers in shelf order, which is not that of text within a class."""
    low, high = class_letters(between.low), class_letters(between.high)
    if not (low or high):
        return between
    ends = f"{shelf_key(between.low)}\n{shelf_key(between.high)}"
    return TextPattern(
        low or between.low, high + MAX_CHARACTER if high else between.high, "shelf", ends
    )


def same_stem(word: str) -> TextPattern:
    # Stemmers change no more than the last two letters that they keep.
    shared = commonprefix([word, *(stem[: max(2, len(stem) - 2)] for stem in _stems(word))])
    return TextPattern(shared or word[:1], (shared or word[:1]) + MAX_CHARACTER, "stem", word)


def same_sound(word: str) -> TextPattern:
    return TextPattern("", MAX_CHARACTER, "sound", word) if _sounds(word) else literal(word)


def with_masks(text: str, truncation: str, normalise: Callable[[str], str]) -> str:
    """Normalise what stands between a term's masks."""
    if truncation not in _WRITTEN_MASKS:
        return normalise(text)
    pieces, plain = [], ""
    for at, piece in enumerate(_WRITTEN_MASKS[truncation].split(text)):
        if at % 2 == 0 or piece.startswith("\\"):
            plain += piece[at % 2 :]
            continue
        if piece == "#":
            mask = ANY_RUN if truncation == "mask" else ONE
        else:
            mask = AT_MOST_ONE * int(piece[1:]) if piece[1:] else ANY_RUN
        pieces += [normalise(plain), mask]
        plain = ""
    return "".join([*pieces, normalise(plain)])


def truncated(text: str, truncation: str) -> str:
    left = ANY_RUN if truncation in ("left", "both") else ""
    return left + text + (ANY_RUN if truncation in ("right", "both") else "")


@lru_cache(maxsize=256)
def _compiled(source: str) -> Any:
    options = re2.Options()
    options.log_errors, options.case_sensitive, options.never_capture = False, False, True
    options.max_mem = 1 << 20
    try:
        return re2.compile(source, options)
    except re2.error as error:
        cause = (
            error.args[0].decode(errors="replace") if isinstance(error.args[0], bytes) else error
        )
        raise DiagnosticError(
            Condition.MALFORMED_SEARCH_TERM, f"regular expression: {cause}"
        ) from None


@cache
def _stemmers() -> list[Any]:
    import snowballstemmer

    return [snowballstemmer.stemmer(language) for language in ("english", "french")]


@lru_cache(maxsize=1 << 16)
def _stems(word: str) -> list[str]:
    english, french = _stemmers()
    # The French stemmer knows its participles by the accent that our words have lost.
    accented = re.sub("(?<=...)ee(s?)$", r"ée\1", word)
    return [english.stemWord(word), french.stemWord(accented).replace("é", "e")]


@lru_cache(maxsize=1 << 18)
def _sounds(word: str) -> frozenset[str]:
    from whoosh.lang.dmetaphone import double_metaphone

    spelt = word.isascii() and word.isalpha()
    return frozenset(filter(None, double_metaphone(word)) if spelt else ())


def _is_shelved(ends: str, text: str) -> bool:
    low, _, high = ends.partition("\n")
    return low <= shelf_key(text) < high


_TESTS: dict[str, Callable[[str, str], object]] = {
    "regex": lambda source, text: _compiled(source).fullmatch(text),
    "shelf": _is_shelved,
    "stem": lambda word, text: any(map(str.__eq__, _stems(word), _stems(text))),
    "sound": lambda word, text: _sounds(word) & _sounds(text),
}
