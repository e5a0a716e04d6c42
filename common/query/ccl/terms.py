"""Working out a term's attributes from how it is written: phrases, masks, relations, ranges."""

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
_FINAL_STAR = re.compile(r"(?<=\w)\*\Z")  # as most search boxes truncate
_PIECE = re.compile(r"(\?[0-9]{0,3}|#)|\\(.)|([^?#\\]+|\\)", re.S)


def search(
    table: CclIndexTable, index: CclIndex, relation: str, words: Sequence[QueryToken]
) -> Query:
    pieces = _pieces(words)
    attributes = dict(index.attributes)
    as_phrase = attributes.get(AttributeType.STRUCTURE, _PHRASE) == _PHRASE
    text, truncation = to_truncation(pieces, as_whole=as_phrase)
    if relation != "=":
        attributes[AttributeType.RELATION] = COMPARISONS[relation]
    elif index.ordered and (ends := _RANGE.fullmatch(text)) and any(ends.groups()):
        return _range(table, index, ends[1], ends[2])
    if len(text.split()) > 1:
        attributes.setdefault(AttributeType.STRUCTURE, _PHRASE)
    if truncation:
        attributes[AttributeType.TRUNCATION] = int(truncation)
    return make_term(text, attributes)


def scan_start(index: CclIndex, words: Sequence[QueryToken]) -> Term:
    text = "".join(piece for piece in _pieces(words) if isinstance(piece, str))
    attributes = dict(index.attributes)
    if attributes.get(AttributeType.POSITION) == _ANY_POSITION:  # a list of words, not headings
        attributes.setdefault(AttributeType.STRUCTURE, _WORD)
    return make_term(text, attributes)


def unanchored(query: Query) -> Query:
    """For proximity, which is between words wherever they stand, even on a heading's index."""
    if not isinstance(query, Term):
        return query
    anchors = (AttributeType.POSITION, AttributeType.COMPLETENESS)
    return Term(query.text, tuple(each for each in query.attributes if each.type not in anchors))


def _range(table: CclIndexTable, index: CclIndex, low: str, high: str) -> Query:
    def related(relation: int, text: str) -> Term:
        return make_term(text, {**index.attributes, AttributeType.RELATION: relation})

    lower, upper = related(COMPARISONS[">="], low), related(COMPARISONS["<="], high)
    if not (low and high):
        return lower if low else upper
    if table.range_relation:
        return related(_RANGE_RELATION, f"{low} {high}")
    return Boolean("and", lower, upper)


def _pieces(words: Sequence[QueryToken]) -> list[TermPart]:
    pieces: list[TermPart] = []
    for before, word in zip([None, *words], words, strict=False):
        if before and before.end < word.position:
            pieces.append(" ")
        if word.kind == "quoted":
            pieces.append(word.text)
        else:
            found = _PIECE.findall(_FINAL_STAR.sub("?", word.text))
            pieces += [Mask(mask) if mask else escaped or plain for mask, escaped, plain in found]
    return pieces
