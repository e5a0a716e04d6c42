"""A term's text, and its attributes, to the patterns that it stands for."""

import re
from collections.abc import Callable

from msgspec import Struct

from common.model.diagnostics import Condition, DiagnosticError
from common.model.plan import SearchMethod, TermMatch
from common.semantics.indexes import IndexDefinition, IndexType
from common.semantics.text import patterns
from common.semantics.text.analyser import Analyser
from common.semantics.text.normalisers import NORMALISERS, key
from common.semantics.text.patterns import ANY_RUN, TextPattern

COMPARISONS = ("<", "<=", ">=", ">", "range")
_LISTED_TYPES = (IndexType.YEAR, IndexType.CODE, IndexType.CODED)
_TIMES = (IndexType.DATE, IndexType.YEAR)
_BETWEEN_CHUNKS = re.compile(r"[\s,;:/—，；：、]+|--+")
_CODES = re.compile(r"\s*[a-z]{3}(?:[\s;]+[a-z]{3})+\s*", re.IGNORECASE)
_WHOLE_NUMBERS = {
    "isbn": re.compile(r"(?<![\w-])(?:97[89]-?)?(?:\d-?){9}[\dXx](?![\w-])"),
    "issn": re.compile(r"(?<![\w-])\d{4}-?\d{3}[\dXx](?![\w-])"),
}
_RANGE = re.compile(r"\s*(\S+)\s+(?:(?:-|to)\s+)?(\S+)\s*|\s*([^\s-]+)(?:-|\.\.|/)([^\s-]+)\s*")
_INNER_APOSTROPHE = re.compile(r"(?<=\w)['’‘`](?=\w)")
_YEAR = re.compile(r"[\s\[c©p℗]*([0-9]{1,4})[\s?\].]*")  # perhaps as an imprint has it
_LIKENESS = {"stem": patterns.same_stem, "phonetic": patterns.same_sound}


class Phrase(Struct, frozen=True):
    """Words that must stand together: a phrase, or what was typed without a space."""

    text: str
    words: tuple[TextPattern, ...]


def chunks_of(match: TermMatch, analyser: Analyser) -> list[Phrase]:
    method = match.method
    if method.relation in COMPARISONS:
        return [
            Phrase("", (_comparison(match, lambda text: patterns.literal(analyser.normal(text))),))
        ]
    if match.text.isalnum() or method.match not in ("words", "one-field", "any-word"):
        texts = [match.text]
    elif method.truncation == "regex":
        texts = match.text.split()
    else:
        texts = _BETWEEN_CHUNKS.split(match.text)
    chunks = [Phrase(text, _words(text, match, analyser)) for text in texts]
    return _unless_only_truncation([chunk for chunk in chunks if chunk.words], match)


def heading_patterns(
    match: TermMatch, index: IndexDefinition, analyser: Analyser
) -> list[TextPattern]:
    """For an index whose headings or values are compared whole. Any one of them may match."""
    if match.method.match == "present":
        return [patterns.EVERYTHING]
    texts = [match.text]
    if index.type in _LISTED_TYPES and match.method.truncation != "regex":
        separator = r"[\s;]+" if _CODES.fullmatch(match.text) else ","
        listed = [text for text in re.split(separator, match.text) if text.strip()]
        # A library's name, standing as its code, may have a comma in it.
        texts = listed + texts if index.type == IndexType.CODE and len(listed) > 1 else listed
    elif match.method.relation in ("=", "relevance"):
        if not index.normaliser:
            texts += filter(None, [without_apostrophes(match.text)])
        elif len(match.text) > 16 and index.normaliser in _WHOLE_NUMBERS:  # room for two
            texts += _WHOLE_NUMBERS[index.normaliser].findall(match.text)[1:]
    return [found for text in texts if (found := _whole(text, match.method, index, analyser))]


def without_apostrophes(text: str) -> str | None:
    """An apostrophe is also how people type romanisation's signs, which do not part words."""
    joined, count = _INNER_APOSTROPHE.subn("", text)
    return joined if count else None


def _words(text: str, match: TermMatch, analyser: Analyser) -> tuple[TextPattern, ...]:
    method = match.method
    if method.truncation == "regex":
        return tuple(map(patterns.regular, _unaccented(text, analyser).split()))
    normal = _normal(text, method.truncation, analyser)
    return tuple(map(_LIKENESS.get(method.relation, patterns.masked), normal.split()))


def _normal(text: str, truncation: str, analyser: Analyser) -> str:
    words = analyser.spaced(patterns.with_masks(text, truncation, analyser.fold)).split()
    # A mask at either end belongs to its neighbour, though unspaced scripts are folded with spaces.
    if len(words) > 1 and words[-1] == ANY_RUN and not text[-2].isspace():
        words[-2:] = [words[-2] + ANY_RUN]
    if len(words) > 1 and words[0] == ANY_RUN and not text[1].isspace():
        words[:2] = [ANY_RUN + words[1]]
    return patterns.truncated(" ".join(words), truncation) if words else ""


def _whole(
    text: str, method: SearchMethod, index: IndexDefinition, analyser: Analyser
) -> TextPattern | None:
    first_words = method.match == "first-words"
    if method.truncation == "regex":
        return patterns.regular(_unaccented(text.strip(), analyser), first_words)

    def exactly(text: str) -> TextPattern:
        if index.type in _TIMES:
            is_date = index.type == IndexType.DATE
            return patterns.starting(_date(text)) if is_date else patterns.literal(_year(text))
        normal = _value(text, index) if index.normaliser else analyser.normal(text)
        return patterns.masked(normal, first_words)

    if method.relation in COMPARISONS:
        between = _comparison(TermMatch(method, text), exactly)
        return patterns.shelved(between) if index.type == IndexType.CLASS else between
    if method.truncation == "none" and index.type in _TIMES:
        ranged = index.type == IndexType.YEAR and _RANGE.fullmatch(text)
        if ranged and "-" in text:
            return patterns.compared("range", *map(exactly, filter(None, ranged.groups())))
        return exactly(text)
    if not index.normaliser:
        normal = _normal(text, method.truncation, analyser)
    elif method.truncation == "none":
        normal = _value(text, index)
    else:
        normal = patterns.with_masks(text, method.truncation, lambda text: _value(text, index))
        normal = normal and patterns.truncated(normal, method.truncation)
    if normal:
        return patterns.masked(normal, first_words)
    _unless_only_truncation([], TermMatch(method, text))
    return None


def _comparison(match: TermMatch, exactly: Callable[[str], TextPattern]) -> TextPattern:
    first = last = match.text
    if match.method.relation == "range":
        if not (ends := _RANGE.fullmatch(match.text)):
            raise DiagnosticError(
                Condition.MALFORMED_SEARCH_TERM, f"{match.text}: give a range's two ends"
            )
        first, last = filter(None, ends.groups())
    return patterns.compared(match.method.relation, exactly(first), exactly(last))


def _value(text: str, index: IndexDefinition) -> str:
    forms = key(text) if index.type == IndexType.YEAR else NORMALISERS[index.normaliser](text)
    return forms[0] if forms else ""


def _year(text: str) -> str:
    if not (year := _YEAR.fullmatch(text)):
        raise DiagnosticError(
            Condition.ILLEGAL_TERM_VALUE_FOR_ATTRIBUTE, f"{text.strip()} is not a year"
        )
    return year[1].zfill(4)


def _date(text: str) -> str:
    if not (date := re.fullmatch(r"(\d{4})(?:-?(\d\d)(?:-?(\d\d))?)?", text.strip(), re.ASCII)):
        wrong = f"{text.strip()} is not a date, such as 2024-01-31, 202401 or 2024"
        raise DiagnosticError(Condition.ILLEGAL_TERM_VALUE_FOR_ATTRIBUTE, wrong)
    return "".join(date.groups(""))


def _unaccented(source: str, analyser: Analyser) -> str:
    return re.sub(r"[^\x00-\x7f]+", lambda run: analyser.normal(run[0]), source)


def _unless_only_truncation(chunks: list[Phrase], match: TermMatch) -> list[Phrase]:
    if not chunks and not match.text.strip() and match.method.truncation != "none":
        raise DiagnosticError(Condition.TRUNCATED_WORDS_TOO_SHORT, "the term is empty")
    return chunks
