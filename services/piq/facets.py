"""Facets: a set's commonest values. Counts are exact, or the facet is left out."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pyroaring import BitMap

from common.model.retrieval import Facet, ScanEntry
from common.semantics.extraction import display_form
from common.semantics.indexes import HEADING_TYPES, LIMITER_TYPES
from common.semantics.text.analyser import join_unspaced
from services.piq.context import SearchContext
from services.piq.limiters import limiter_values

MAX_RECORDS_READ = 2_000  # for a facet of headings


class _FacetValue(NamedTuple):
    term: str  # normalised
    display: str
    records: int


def count_facets(
    context: SearchContext, items: BitMap, index_names: Sequence[str], limit: int
) -> Iterator[Facet]:
    """For each index, its `limit` commonest values among the items, with their counts.

    Limiters are counted from their bitmaps. Headings are counted by reading the records, so they
    are left out for a set of over `MAX_RECORDS_READ`. So is an index of any other type.
    """
    for name in index_names:
        index_type = context.index(name).type
        if index_type in LIMITER_TYPES:
            values = _count_limiter_values(context, items, name)
        elif index_type in HEADING_TYPES and len(items) <= MAX_RECORDS_READ:
            values = _count_headings(context, items, name)
        else:
            continue
        commonest = sorted(values, key=lambda value: (-value.records, value.term))[:limit]
        entries = (
            ScanEntry(join_unspaced(term), display, count) for term, display, count in commonest
        )
        yield Facet(name, tuple(entries))


def _count_limiter_values(context: SearchContext, items: BitMap, name: str) -> list[_FacetValue]:
    return [
        _FacetValue(value, value, count)
        for value, members in limiter_values(context, name).items()
        if (count := items.intersection_cardinality(members))
    ]


def _count_headings(context: SearchContext, items: BitMap, name: str) -> list[_FacetValue]:
    """Count the records under each heading, by reading them.

    Only filing forms are listed. As in a search, a record that has one as a variant counts.
    """
    counts: Counter[str] = Counter()
    displays: dict[str, str] = {}
    for _, _, passages in context.read_passages(items, context.part_names(name, HEADING_TYPES)):
        headings = [passage.text for passage in passages if passage.mapping.heading_kinds]
        counts.update({form for heading in headings for form in heading.normal_forms})
        displays.update(
            (heading.filing_form, display_form(heading.display)) for heading in headings
        )
    return [_FacetValue(term, display, counts[term]) for term, display in displays.items()]
