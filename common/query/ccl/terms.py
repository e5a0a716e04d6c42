"""Inferring a CCL term's attributes from how it is written: phrases, masks, relations, ranges."""

import re
from collections.abc import Sequence

from common.model.query import AttributeType, Boolean, Query, Term
from common.query.attributes import COMPARISONS, Mask, TermPart, make_term, to_truncation
from common.query.ccl.indexes import CclIndex, CclIndexTable
from common.query.syntax import QueryToken

_PHRASE, _WORD = 1, 2
_ANY_POSITION = 3
_RANGE_RELATION = 104
_RANGE = re.compile(r"([0-9]*+) ?(?:-|–|\bto\b) ?([0-9]*+)", re.I)
_FINAL_STAR = re.compile(r"(?<=\w)\*\Z")  # truncation, as most search boxes write it
_TERM_PART = re.compile(r"(\?[0-9]{0,3}|#)|\\(.)|([^?#\\]+|\\)", re.S)


def build_query(
    table: CclIndexTable, index: CclIndex, relation: str, words: Sequence[QueryToken]
) -> Query:
    """The query for one term in one index. A range may become an AND of two comparisons."""
    parts = _term_parts(words)
    attributes = dict(index.attributes)
    as_phrase = attributes.get(AttributeType.STRUCTURE, _PHRASE) == _PHRASE
    text, truncation = to_truncation(parts, as_whole=as_phrase)
    if relation != "=":
        attributes[AttributeType.RELATION] = COMPARISONS[relation]
    elif index.ordered and (ends := _RANGE.fullmatch(text)) and any(ends.groups()):
        return _range_query(table, index, ends[1], ends[2])
    if len(text.split()) > 1:
        attributes.setdefault(AttributeType.STRUCTURE, _PHRASE)
    if truncation:
        attributes[AttributeType.TRUNCATION] = int(truncation)
    return make_term(text, attributes)


def build_scan_term(index: CclIndex, words: Sequence[QueryToken]) -> Term:
    """The term that a scan starts from. Masks are dropped."""
    text = "".join(part for part in _term_parts(words) if isinstance(part, str))
    attributes = dict(index.attributes)
    if attributes.get(AttributeType.POSITION) == _ANY_POSITION:  # a list of words, not headings
        attributes.setdefault(AttributeType.STRUCTURE, _WORD)
    return make_term(text, attributes)


def without_anchors(query: Query) -> Query:
    """Drop position and completeness: proximity is between words anywhere, even in a heading."""
    if not isinstance(query, Term):
        return query
    anchors = (AttributeType.POSITION, AttributeType.COMPLETENESS)
    return Term(
        query.text,
        tuple(attribute for attribute in query.attributes if attribute.type not in anchors),
    )


def _range_query(table: CclIndexTable, index: CclIndex, low: str, high: str) -> Query:
    def term_with(relation: int, text: str) -> Term:
        return make_term(text, {**index.attributes, AttributeType.RELATION: relation})

    lower, upper = term_with(COMPARISONS[">="], low), term_with(COMPARISONS["<="], high)
    if not (low and high):
        return lower if low else upper
    if table.range_relation:
        return term_with(_RANGE_RELATION, f"{low} {high}")
    return Boolean("and", lower, upper)


def _term_parts(words: Sequence[QueryToken]) -> list[TermPart]:
    parts: list[TermPart] = []
    for previous, word in zip([None, *words], words, strict=False):
        if previous and previous.end < word.position:
            parts.append(" ")
        if word.kind == "quoted":
            parts.append(word.text)
        else:
            found = _TERM_PART.findall(_FINAL_STAR.sub("?", word.text))
            parts += [Mask(mask) if mask else escaped or plain for mask, escaped, plain in found]
    return parts
