"""Verifying the stores against each other, by indexing every record again and comparing."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing
from itertools import pairwise

from pyroaring import BitMap
from sqlalchemy import bindparam, func, select
from zstandard import ZstdError

from common.catalogue.analysis import Entries, analyse
from common.catalogue.editions import read_kinds
from common.catalogue.indexer import source_batches
from common.catalogue.ordinals import make_ordinals, read_ordinals
from common.catalogue.schema import access_points, headings, items, limiters, sort_keys
from common.catalogue.workers import Pipeline
from common.catalogue.writer import CatalogueWriter
from common.fulltext.engine import END_OF_FIELD, Document, Reader
from common.semantics.indexes import STORED_SORTS
from common.storage.statements import Statement, among, listed

ITEMS_AT_A_TIME = 5_000
WORDS_TRIED = 100  # of each batch

_ITEMS = Statement("", lambda _: select(items.c.number))
_POINTS = Statement(
    "kind sort_forms first last",
    lambda dialect: select(headings.c.sort_form, access_points.c.item).where(
        headings.c.kind == bindparam("kind"),
        among(dialect, headings.c.sort_form, "sort_forms"),
        access_points.c.heading == headings.c.id,
        access_points.c.item.between(bindparam("first"), bindparam("last")),
    ),
)
_ALL_POINTS = Statement("", lambda _: select(func.count()).select_from(access_points))
_LIMITERS = Statement("", lambda _: select(limiters.c.name, limiters.c.value, limiters.c.members))
_SORT_KEYS = Statement(
    "edition first last",
    lambda _: select(sort_keys.c.item, *(sort_keys.c[name] for name in STORED_SORTS)).where(
        sort_keys.c.edition == bindparam("edition"),
        sort_keys.c.item.between(bindparam("first"), bindparam("last")),
    ),
)


def check(writer: CatalogueWriter, advance: Callable[[int], None]) -> dict[str, int]:
    """Each kind of fault found, with how many there are."""
    with closing(writer.edition.fulltext(writer.catalogue.home).reader()) as fulltext:
        return dict(+_Check(writer, fulltext, advance).run())


class _Check:
    def __init__(
        self, writer: CatalogueWriter, fulltext: Reader, advance: Callable[[int], None]
    ) -> None:
        self._writer, self._link = writer, writer.catalogue.link
        self._fulltext, self._advance = fulltext, advance
        self._kinds = read_kinds(self._link, writer.edition.number)
        self._faults: Counter[str] = Counter()
        self._points_found = 0
        self._limiters: dict[tuple[str, str], BitMap] = {}
        self._zones: dict[str, BitMap] = {}

    def run(self) -> Counter[str]:
        writer, faults = self._writer, self._faults
        members = BitMap().union(*writer.catalogue.members().values())
        stored, indexed = (
            BitMap(number for (number,) in self._link.rows(_ITEMS)),
            self._fulltext.items(),
        )
        faults["records missing from SQL"] = len(members - stored)
        faults["records in no database"] = len(stored - members)
        faults["records missing from the full text"] = len(members - indexed)
        faults["records in the full text that SQL does not have"] = len(indexed - members)
        pipeline = Pipeline(writer.workers, self._compare, analyse, writer.edition.policy)
        try:
            for batch in source_batches(self._link, members, ITEMS_AT_A_TIME):
                pipeline.put(batch)
            pipeline.drain()
        except (ZstdError, UnicodeDecodeError):
            faults["damaged records, at the least; restore a backup"] = 1
            return faults
        [(points,)] = self._link.all(_ALL_POINTS)
        faults["access points that no record gives"] = points - self._points_found
        for name, value, packed in self._link.rows(_LIMITERS):
            self._limiters.setdefault((name, value), BitMap()).symmetric_difference_update(
                BitMap.deserialize(packed)
            )
        faults["wrong limiter values"] = sum(map(len, self._limiters.values()))
        for zone, expected in self._zones.items():
            actual = self._fulltext.having([zone], [END_OF_FIELD])
            faults["wrong full-text zones"] += len(expected ^ (actual & members))
        faults["sort ordinals out of order"] = sum(map(self._misnumbered, STORED_SORTS))
        return faults

    def _misnumbered(self, name: str) -> int:
        edition = self._writer.edition.number
        kept, fresh = (get(self._link, edition, name) for get in (read_ordinals, make_ordinals))
        due = fresh.keyed[: fresh.keyed.rank(kept.through)]
        pairs = sorted({(fresh.of_item[item], kept.of_item[item]) for item in due & kept.keyed})
        return len(due - kept.keyed) + sum(a == c or b >= d for (a, b), (c, d) in pairwise(pairs))

    def _compare(self, analysed: tuple[Entries, list[Document]]) -> None:
        entries, documents = analysed
        span = documents[0][0], documents[-1][0]
        for kind, filed in entries.headings.items():
            expected = {(sort_form, item) for sort_form, _, items in filed.each() for item in items}
            sort_forms = {sort_form for sort_form, _ in expected}
            kept = self._link.all(_POINTS, self._kinds.get(kind, 0), listed(sort_forms), *span)
            found = len(expected.intersection(kept))
            self._points_found += found
            self._faults["missing access points"] += len(expected) - found
        for key, members in entries.limiters.items():
            self._limiters.setdefault(key, BitMap()).update(members)
        kept = self._link.all(_SORT_KEYS, self._writer.edition.number, *span)
        self._faults["wrong sort keys"] += len(set(entries.sort_keys).difference(kept))
        self._try_words(documents)
        self._advance(len(documents))

    def _try_words(self, documents: Sequence[Document]) -> None:
        for item, zones in documents:
            for zone in zones:
                self._zones.setdefault(zone, BitMap()).add(item)
        for item, zones in documents[:: max(1, len(documents) // WORDS_TRIED)]:
            for zone, text in list(zones.items())[item % 3 :: 3]:
                word = max(text.split(), key=len)
                missing = item not in self._fulltext.having([zone], [word]) and len(word) < 500
                self._faults["words missing from the full text, of those tried"] += missing
