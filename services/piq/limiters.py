"""Limiters: from stored bitmaps if they are indexed, and from the records if not."""

from collections import defaultdict

from pyroaring import BitMap
from sqlalchemy import bindparam, select

from common.catalogue.sql.schema import limiters
from common.catalogue.sql.statements import SqlStatement, in_list, json_list
from common.model.diagnostics import Condition, DiagnosticError
from common.model.plan import TermMatch
from common.model.tables import read_table
from common.semantics.text.patterns import TextPattern, literal
from services.piq.context import SearchContext
from services.piq.terms import heading_patterns

_limiter = limiters.c
_BITMAPS = SqlStatement(
    "edition names",
    lambda dialect: select(_limiter.value, _limiter.members).where(
        _limiter.edition == bindparam("edition"), in_list(dialect, _limiter.name, "names")
    ),
)
_CODE_WORDS = [
    (row["index"], row["code"], word)
    for row in read_table("services.piq", "code-words.csv")
    for word in row["words"].split("|")
]


def limiter_values(context: SearchContext, index: str) -> dict[str, BitMap]:
    """Each value of an indexed limiter, with its items."""
    names, snapshot = tuple(part.name for part in context.parts(index)), context.snapshot

    def read() -> dict[str, BitMap]:
        found: dict[str, BitMap] = defaultdict(BitMap)
        for value, members in snapshot.connection.execute(
            _BITMAPS, snapshot.index_version.number, json_list(names)
        ):
            found[value] |= BitMap.deserialize(members)
        return dict(found)

    return context.cache.get(("values", names), read)


def find_limited(context: SearchContext, match: TermMatch) -> BitMap:
    def gather() -> BitMap:
        wanted = _patterns(context, match)
        values = limiter_values(context, match.method.index).items()
        return BitMap().union(
            *(items for value, items in values if any(each.matches(value) for each in wanted))
        )

    return context.cache.get((context.scope.record_type, match), gather)


def find_unindexed(context: SearchContext, match: TermMatch, within: BitMap) -> BitMap:
    wanted = _patterns(context, match)
    return BitMap(
        item
        for item, _, passages in context.passages(within, [match.method.index])
        if any(each.matches(form.normals[0]) for _, _, form in passages for each in wanted)
    )


def _patterns(context: SearchContext, match: TermMatch) -> list[TextPattern]:
    policy, index = context.snapshot.config, context.parts(match.method.index)[0]
    wanted = heading_patterns(match, index, policy.analyser)
    known = policy.semantics.fixed_values(context.scope.record_type, index.name)
    if not known:
        return wanted
    words = {word: code for name, code, word in _CODE_WORDS if name == index.name}
    codes = []
    for each in wanted:
        meant = [*filter(each.matches, known)] or [words[it] for it in filter(each.matches, words)]
        # A list is also tried whole, after its parts.
        is_list = len(wanted) > 1 and each is wanted[-1]
        if not meant and each.is_literal and not is_list:
            choice = f"{each.low}; use {', '.join(known)}"
            raise DiagnosticError(Condition.UNSUPPORTED_CODED_VALUE_FOR_TERM, choice)
        codes += meant
    return list(map(literal, codes))
