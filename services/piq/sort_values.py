"""What each item of a set sorts by: an ordinal if it has one, and otherwise its key's text."""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

from pyroaring import BitMap
from sqlalchemy import bindparam, select

from common.catalogue.ordinals import Ordinals, read_ordinals
from common.catalogue.schema import sort_keys
from common.semantics.extraction import Form
from common.semantics.indexes import STORED_SORTS, IndexType
from common.storage.statements import Statement, among, listed
from common.text.identifiers import NORMALISERS, shelf_key
from services.piq.context import Context

ITEMS_AT_A_TIME = 50_000
PLACING_COST = 50  # placing one key among the ordinals takes as long as fetching this many


class Values(NamedTuple):
    of: Callable[[int], Any]
    valued: BitMap  # the others lack the key


def _stored_keys(name: str) -> Statement:
    return Statement(
        "edition items",
        lambda dialect: select(sort_keys.c.item, sort_keys.c[name]).where(
            sort_keys.c.edition == bindparam("edition"),
            among(dialect, sort_keys.c.item, "items"),
            sort_keys.c[name].is_not(None),
        ),
    )


_STORED = {name: _stored_keys(name) for name in STORED_SORTS}


def values_of(context: Context, items: BitMap, name: str, if_missing: str | None) -> Values:
    if name in _STORED and if_missing is None and len(items) >= PLACING_COST:
        read = partial(read_ordinals, context.snapshot.link, context.snapshot.edition.number, name)
        ordinals = context.cache.get(("ordinals", name), read)
        newer = items[items.rank(ordinals.through) :]
        if len(newer) * PLACING_COST <= len(items):
            return _numbered(context, items & ordinals.keyed, newer, name, ordinals)
    texts = _texts(context, items, name)
    if if_missing is not None:
        texts = dict.fromkeys(items, _normal(context, name, if_missing)) | texts
    return Values(texts.__getitem__, BitMap(texts))


def forms_of(context: Context, items: BitMap, name: str) -> Iterator[tuple[int, Form]]:
    """Each record's key, read from the record."""
    names = [part.name for part in context.parts(name)]
    for item, extractor, passages in context.passages(items, names):
        forms = (form for _, feed, form in passages if extractor.sorts_by(feed, name))
        if form := next(forms, None):
            yield item, form


def _numbered(
    context: Context, older: BitMap, newer: BitMap, name: str, ordinals: Ordinals
) -> Values:
    """A newer item's key gets the number of an equal one, or a fraction short of the next one's."""
    ordinal = ordinals.of_item.__getitem__
    texts = _texts(context, newer, name)
    if not texts:
        return Values(ordinal, older)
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
    return Values(lambda item: placed.get(item) or ordinal(item), older | BitMap(placed))


def _texts(context: Context, items: BitMap, name: str) -> dict[int, str]:
    snapshot, index = context.snapshot, context.parts(name)[0]
    if name not in _STORED:
        forms = forms_of(context, items, name)
        return {item: _comparable(form.normals[0], index.type) for item, form in forms}
    texts: dict[int, str] = {}
    for at in range(0, len(items), ITEMS_AT_A_TIME):
        context.check()
        some = listed(items[at : at + ITEMS_AT_A_TIME])
        texts.update(snapshot.link.all(_STORED[name], snapshot.edition.number, some))
    return texts


def _normal(context: Context, name: str, text: str) -> str:
    index = context.parts(name)[0]
    if not index.normaliser:
        return context.snapshot.policy.analyser.normal(text)
    return _comparable(next(iter(NORMALISERS[index.normaliser](text)), text), index.type)


def _comparable(normal: str, index_type: IndexType) -> str:
    return shelf_key(normal) if index_type == IndexType.CLASS else normal
