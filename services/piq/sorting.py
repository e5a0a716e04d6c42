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

ITEMS_PER_STATEMENT = 50_000
PLACING_COST = 50  # placing one key among the ordinals takes as long as fetching this many keys


class SortValues(NamedTuple):
    """What a set's items sort by for one key: all numbers, or all text."""

    value_of: Callable[[int], Any]
    items: BitMap  # those that have a value


def _stored_keys_statement(name: str) -> SqlStatement:
    return SqlStatement(
        "edition items",
        lambda dialect: select(sort_keys.c.item, sort_keys.c[name]).where(
            sort_keys.c.edition == bindparam("edition"),
            in_list(dialect, sort_keys.c.item, "items"),
            sort_keys.c[name].is_not(None),
        ),
    )


_STORED_KEYS = {name: _stored_keys_statement(name) for name in STORED_SORTS}


def sort_items(context: SearchContext, items: BitMap, keys: Sequence[SortKey]) -> list[int]:
    """All the items, ordered by the keys, each of whose `use` is an index's name.

    Ties keep the catalogue's order. Records that lack a key come last, unless the key gives a value
    for them, or asks to abort, which raises `DiagnosticError`.
    """
    order = list(items)
    for key in reversed(keys):  # each pass is stable, so the major key goes last
        name = str(key.use)
        by_case = key.case_sensitive and not context.index(name).normaliser
        missing_value = None if key.abort_if_missing else key.missing_value
        values = _sort_values(context, items, name, missing_value)
        without_key = []
        if missing := len(items) - len(values.items):
            if key.abort_if_missing:
                cause = f"{missing} records have no {name}"
                raise DiagnosticError(Condition.CANNOT_SORT_ACCORDING_TO_SEQUENCE, cause)
            has_key = values.items.__contains__
            order, without_key = list(filter(has_key, order)), list(filterfalse(has_key, order))
        context.check_cancelled()
        if by_case:
            case_keys = _case_keys_of_ties(context, values, name)
            order.sort(key=case_keys.__getitem__, reverse=key.descending)
        order.sort(key=values.value_of, reverse=key.descending)
        order += without_key
    return order


def _sort_values(
    context: SearchContext, items: BitMap, name: str, missing_value: str | None
) -> SortValues:
    """Ordinals if the index has them and few items are newer than they are; otherwise text."""
    if name in _STORED_KEYS and missing_value is None and len(items) >= PLACING_COST:
        connection, version = context.snapshot.connection, context.snapshot.index_version
        read = partial(read_ordinals, connection, version.number, name)
        ordinals = context.cache.get(("ordinals", name), read)
        newer = items[items.rank(ordinals.through) :]
        if len(newer) * PLACING_COST <= len(items):
            return _ordinal_values(context, items & ordinals.keyed, newer, name, ordinals)
    texts = _key_texts(context, items, name)
    if missing_value is not None:
        texts = dict.fromkeys(items, _normalise_key(context, name, missing_value)) | texts
    return SortValues(texts.__getitem__, BitMap(texts))


def _ordinal_values(
    context: SearchContext, older: BitMap, newer: BitMap, name: str, ordinals: SortOrdinals
) -> SortValues:
    """The older items' ordinals, with each newer item's key placed among them by binary search.

    A newer key gets the ordinal of an equal older one, or a fraction less than the next one's.
    """
    ordinal_of = ordinals.by_item.__getitem__
    texts = _key_texts(context, newer, name)
    if not texts:
        return SortValues(ordinal_of, older)
    in_order, distinct = sorted(older, key=ordinal_of), sorted(set(texts.values()))
    text_of = cache(lambda item: _key_texts(context, BitMap([item]), name)[item])
    numbers: dict[str, float] = {}
    for rank, text in enumerate(distinct):
        position = bisect_left(in_order, text, key=text_of)
        if position == len(in_order):
            numbers[text] = len(ordinals.by_item) + rank
        else:
            following = in_order[position]
            fraction = 0 if text_of(following) == text else 1 - (rank + 1) / (len(distinct) + 1)
            numbers[text] = ordinal_of(following) - fraction
    placed = {item: numbers[text] for item, text in texts.items()}
    return SortValues(lambda item: placed.get(item) or ordinal_of(item), older | BitMap(placed))


def _key_texts(context: SearchContext, items: BitMap, name: str) -> dict[int, str]:
    """The key of each item that has one: from SQL if it is stored, and otherwise its record."""
    index_type = context.index(name).type
    if name not in _STORED_KEYS:
        keys = _read_keys(context, items, name)
        return {item: _comparable(text.filing_form, index_type) for item, text in keys}
    connection, version = context.snapshot.connection, context.snapshot.index_version
    texts: dict[int, str] = {}
    for start in range(0, len(items), ITEMS_PER_STATEMENT):
        context.check_cancelled()
        batch = json_list(items[start : start + ITEMS_PER_STATEMENT])
        texts.update(connection.fetch_all(_STORED_KEYS[name], version.number, batch))
    return texts


def _read_keys(context: SearchContext, items: BitMap, name: str) -> Iterator[tuple[int, IndexText]]:
    """Read each record for its first passage that may be a sort key. Some have none."""
    names = [part.name for part in context.index_parts(name)]
    for item, extractor, passages in context.read_passages(items, names):
        texts = (text for _, mapping, text in passages if extractor.sorts_by(mapping, name))
        if first := next(texts, None):
            yield item, first


def _normalise_key(context: SearchContext, name: str, text: str) -> str:
    index = context.index(name)
    if not index.normaliser:
        return context.analyser.normalise(text)
    forms = NORMALISERS[index.normaliser](text)
    return _comparable(forms[0] if forms else text, index.type)


def _comparable(normal: str, index_type: IndexType) -> str:
    return shelf_key(normal) if index_type == IndexType.CLASS else normal


def _case_keys_of_ties(context: SearchContext, values: SortValues, name: str) -> dict[int, str]:
    """As in a dictionary, case decides only between equal keys, so only their records are read."""
    counts = Counter(map(values.value_of, values.items))
    tied = BitMap(item for item in values.items if counts[values.value_of(item)] > 1)
    keys = _read_keys(context, tied, name)
    return defaultdict(str, ((item, _case_key(text)) for item, text in keys))


def _case_key(text: IndexText) -> str:
    """One character for each letter after the article, such that capitals sort first."""
    cases = ["\x01" if letter.isupper() else "\x02" for letter in text.display if letter.isalpha()]
    article = text.normal_forms[-1].removesuffix(text.filing_form)
    return "".join(cases[sum(map(str.isalpha, article)) :])
