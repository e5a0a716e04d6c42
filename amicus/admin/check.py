"""Verifying the stores against each other, by indexing every record again and comparing."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing
from itertools import pairwise

from pyroaring import BitMap
from sqlalchemy import bindparam, func, select
from zstandard import ZstdError

from common.catalogue.fulltext.engine import END_OF_FIELD, Document, FullTextReader
from common.catalogue.index.analysis import IndexEntries, analyse
from common.catalogue.index.indexer import item_batches
from common.catalogue.index.ordinals import compute_ordinals, read_ordinals
from common.catalogue.index.pipeline import BatchPipeline
from common.catalogue.index.version import read_heading_kinds
from common.catalogue.sql.schema import access_points, headings, items, limiters, sort_keys
from common.catalogue.sql.statements import SqlStatement, in_list, json_list
from common.catalogue.write.writer import CatalogueWriter
from common.semantics.indexes import STORED_SORTS

ITEMS_AT_A_TIME = 5_000
WORDS_TRIED = 100  # of each batch

_ITEMS = SqlStatement("", lambda _: select(items.c.number))
_POINTS = SqlStatement(
    "kind sort_forms first last",
    lambda dialect: select(headings.c.sort_form, access_points.c.item).where(
        headings.c.kind == bindparam("kind"),
        in_list(dialect, headings.c.sort_form, "sort_forms"),
        access_points.c.heading == headings.c.id,
        access_points.c.item.between(bindparam("first"), bindparam("last")),
    ),
)
_ALL_POINTS = SqlStatement("", lambda _: select(func.count()).select_from(access_points))
_LIMITERS = SqlStatement(
    "", lambda _: select(limiters.c.name, limiters.c.value, limiters.c.members)
)
_SORT_KEYS = SqlStatement(
    "edition first last",
    lambda _: select(sort_keys.c.item, *(sort_keys.c[name] for name in STORED_SORTS)).where(
        sort_keys.c.edition == bindparam("edition"),
        sort_keys.c.item.between(bindparam("first"), bindparam("last")),
    ),
)


def check_catalogue(writer: CatalogueWriter, advance: Callable[[int], None]) -> dict[str, int]:
    """Each kind of fault found, with how many there are."""
    with closing(writer.index_version.fulltext(writer.catalogue.data_dir).reader()) as fulltext:
        return dict(+_CatalogueCheck(writer, fulltext, advance).run())


class _CatalogueCheck:
    def __init__(
        self, writer: CatalogueWriter, fulltext: FullTextReader, advance: Callable[[int], None]
    ) -> None:
        self._writer, self._connection = writer, writer.catalogue.connection
        self._fulltext, self._advance = fulltext, advance
        self._kinds = read_heading_kinds(self._connection, writer.index_version.number)
        self._faults: Counter[str] = Counter()
        self._points_found = 0
        self._limiters: dict[tuple[str, str], BitMap] = {}
        self._zones: dict[str, BitMap] = {}

    def run(self) -> Counter[str]:
        writer, faults = self._writer, self._faults
        members = BitMap().union(*writer.catalogue.members().values())
        stored, indexed = (
            BitMap(number for (number,) in self._connection.execute(_ITEMS)),
            self._fulltext.items(),
        )
        faults["records missing from SQL"] = len(members - stored)
        faults["records in no database"] = len(stored - members)
        faults["records missing from the full text"] = len(members - indexed)
        faults["records in the full text that SQL does not have"] = len(indexed - members)
        pipeline = BatchPipeline(writer.pool, self._compare, analyse, writer.index_version.config)
        try:
            for batch in item_batches(self._connection, members, ITEMS_AT_A_TIME):
                pipeline.put(batch)
            pipeline.drain()
        except (ZstdError, UnicodeDecodeError):
            faults["damaged records, at the least; restore a backup"] = 1
            return faults
        [(points,)] = self._connection.fetch_all(_ALL_POINTS)
        faults["access points that no record gives"] = points - self._points_found
        for name, value, packed in self._connection.execute(_LIMITERS):
            self._limiters.setdefault((name, value), BitMap()).symmetric_difference_update(
                BitMap.deserialize(packed)
            )
        faults["wrong limiter values"] = sum(map(len, self._limiters.values()))
        for zone, expected in self._zones.items():
            actual = self._fulltext.with_words([zone], [END_OF_FIELD])
            faults["wrong full-text zones"] += len(expected ^ (actual & members))
        faults["sort ordinals out of order"] = sum(map(self._misnumbered, STORED_SORTS))
        return faults

    def _misnumbered(self, name: str) -> int:
        edition = self._writer.index_version.number
        kept, fresh = (
            get(self._connection, edition, name) for get in (read_ordinals, compute_ordinals)
        )
        due = fresh.keyed[: fresh.keyed.rank(kept.through)]
        pairs = sorted({(fresh.of_item[item], kept.of_item[item]) for item in due & kept.keyed})
        return len(due - kept.keyed) + sum(a == c or b >= d for (a, b), (c, d) in pairwise(pairs))

    def _compare(self, analysed: tuple[IndexEntries, list[Document]]) -> None:
        entries, documents = analysed
        span = documents[0][0], documents[-1][0]
        for kind, filed in entries.headings.items():
            expected = {
                (sort_form, item) for sort_form, _, items in filed.decode() for item in items
            }
            sort_forms = {sort_form for sort_form, _ in expected}
            kept = self._connection.fetch_all(
                _POINTS, self._kinds.get(kind, 0), json_list(sort_forms), *span
            )
            found = len(expected.intersection(kept))
            self._points_found += found
            self._faults["missing access points"] += len(expected) - found
        for key, members in entries.limiters.items():
            self._limiters.setdefault(key, BitMap()).update(members)
        kept = self._connection.fetch_all(_SORT_KEYS, self._writer.index_version.number, *span)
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
                missing = item not in self._fulltext.with_words([zone], [word]) and len(word) < 500
                self._faults["words missing from the full text, of those tried"] += missing
