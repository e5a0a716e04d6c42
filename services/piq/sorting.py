"""Ordering a whole set by its sort keys."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from itertools import filterfalse
from typing import Any, NamedTuple

from pyroaring import BitMap
from sqlalchemy import bindparam, select

from common.catalogue.index.ordinals import SortOrdinals, read_ordinals
from common.catalogue.sql.schema import sort_keys
from common.catalogue.sql.statements import SqlStatement, in_list, json_list
from common.model.diagnostics import Condition, DiagnosticError
from common.model.query import SortKey
from common.semantics.extraction import IndexText
from common.semantics.indexes import STORED_SORTS, IndexType
from common.semantics.text.normalisers import NORMALISERS, shelf_key
from services.piq.context import SearchContext

ITEMS_AT_A_TIME = 50_000
PLACING_COST = 50  # placing one key among the ordinals takes as long as fetching this many


class SortValues(NamedTuple):
    of: Callable[[int], Any]
    valued: BitMap  # the others lack the key


def _stored_keys(name: str) -> SqlStatement:
    return SqlStatement(
        "edition items",
        lambda dialect: select(sort_keys.c.item, sort_keys.c[name]).where(
            sort_keys.c.edition == bindparam("edition"),
            in_list(dialect, sort_keys.c.item, "items"),
            sort_keys.c[name].is_not(None),
        ),
    )


_STORED = {name: _stored_keys(name) for name in STORED_SORTS}


def sort_values(
    context: SearchContext, items: BitMap, name: str, if_missing: str | None
) -> SortValues:
    if name in _STORED and if_missing is None and len(items) >= PLACING_COST:
        read = partial(
            read_ordinals, context.snapshot.connection, context.snapshot.index_version.number, name
        )
        ordinals = context.cache.get(("ordinals", name), read)
        newer = items[items.rank(ordinals.through) :]
        if len(newer) * PLACING_COST <= len(items):
            return _numbered(context, items & ordinals.keyed, newer, name, ordinals)
    texts = _texts(context, items, name)
    if if_missing is not None:
        texts = dict.fromkeys(items, _normal(context, name, if_missing)) | texts
    return SortValues(texts.__getitem__, BitMap(texts))


def forms_of(context: SearchContext, items: BitMap, name: str) -> Iterator[tuple[int, IndexText]]:
    """Each record's key, read from the record."""
    names = [part.name for part in context.parts(name)]
    for item, extractor, passages in context.passages(items, names):
        forms = (form for _, feed, form in passages if extractor.sorts_by(feed, name))
        if form := next(forms, None):
            yield item, form


def _numbered(
    context: SearchContext, older: BitMap, newer: BitMap, name: str, ordinals: SortOrdinals
) -> SortValues:
    """A newer item's key gets the number of an equal one, or a fraction short of the next one's."""
    ordinal = ordinals.of_item.__getitem__
    texts = _texts(context, newer, name)
    if not texts:
        return SortValues(ordinal, older)
    ladder, distinct = sorted(older, key=ordinal), sorted(set(texts.values()))
    text_of = cache(lambda item: _texts(context, BitMap([item]), name)[item])
    numbers: dict[str, float] = {}
    for place, text in enumerate(distinct):
        at = bisect_left(ladder, text, key=text_of)
        if at == len(ladder):
            numbers[text] = len(ordinals.of_item) + place
        else:
            short = 0 if text_of(ladder[at]) == text else 1 - (place + 1) / (len(distinct) + 1)
            numbers[text] = ordinal(ladder[at]) - short
    placed = {item: numbers[text] for item, text in texts.items()}
    return SortValues(lambda item: placed.get(item) or ordinal(item), older | BitMap(placed))


def _texts(context: SearchContext, items: BitMap, name: str) -> dict[int, str]:
    snapshot, index = context.snapshot, context.parts(name)[0]
    if name not in _STORED:
        forms = forms_of(context, items, name)
        return {item: _comparable(form.normals[0], index.type) for item, form in forms}
    texts: dict[int, str] = {}
    for at in range(0, len(items), ITEMS_AT_A_TIME):
        context.check()
        some = json_list(items[at : at + ITEMS_AT_A_TIME])
        texts.update(
            snapshot.connection.fetch_all(_STORED[name], snapshot.index_version.number, some)
        )
    return texts


def _normal(context: SearchContext, name: str, text: str) -> str:
    index = context.parts(name)[0]
    if not index.normaliser:
        return context.snapshot.config.analyser.normal(text)
    return _comparable(next(iter(NORMALISERS[index.normaliser](text)), text), index.type)


def _comparable(normal: str, index_type: IndexType) -> str:
    return shelf_key(normal) if index_type == IndexType.CLASS else normal


def sort_items(context: SearchContext, items: BitMap, keys: Sequence[SortKey]) -> list[int]:
    """Ties keep the catalogue's order, and records that lack a key come last."""
    order = list(items)
    for key in reversed(keys):
        name = str(key.use)
        has_case = key.case_sensitive and not context.parts(name)[0].normaliser
        values = sort_values(
            context, items, name, None if key.abort_if_missing else key.missing_value
        )
        lacking = []
        if missing := len(items) - len(values.valued):
            if key.abort_if_missing:
                cause = f"{missing} records have no {name}"
                raise DiagnosticError(Condition.CANNOT_SORT_ACCORDING_TO_SEQUENCE, cause)
            has_key = values.valued.__contains__
            order, lacking = list(filter(has_key, order)), list(filterfalse(has_key, order))
        context.check()
        if has_case:
            order.sort(
                key=_cases_of_ties(context, values, name).__getitem__, reverse=key.descending
            )
        order.sort(key=values.of, reverse=key.descending)
        order += lacking
    return order


def _cases_of_ties(context: SearchContext, values: SortValues, name: str) -> dict[int, str]:
    """As in a dictionary, case decides only between keys that are otherwise the same."""
    shared = Counter(map(values.of, values.valued))
    tied = BitMap(item for item in values.valued if shared[values.of(item)] > 1)
    return defaultdict(str, ((item, _cases(form)) for item, form in forms_of(context, tied, name)))


def _cases(form: IndexText) -> str:
    """A mark for each letter after the article. Capitals come first."""
    marks = ["\x01" if each.isupper() else "\x02" for each in form.display if each.isalpha()]
    article = form.normals[-1].removesuffix(form.normals[0])
    return "".join(marks[sum(map(str.isalpha, article)) :])
