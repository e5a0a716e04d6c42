"""A set's commonest values. Counts are exact, or the facet is left out."""

from collections import Counter
from collections.abc import Iterator, Sequence

from pyroaring import BitMap

from common.model.retrieval import Facet, ScanEntry
from common.semantics.extraction import display_form
from common.semantics.indexes import HEADING_TYPES, LIMITER_TYPES
from common.semantics.text.analyser import readable
from services.piq.context import SearchContext
from services.piq.limiters import limiter_values

MOST_RECORDS_READ = 2_000


def count_facets(
    context: SearchContext, items: BitMap, names: Sequence[str], limit: int
) -> Iterator[Facet]:
    for name in names:
        index_type = context.parts(name)[0].type
        displays: dict[str, str] = {}
        if index_type in LIMITER_TYPES:
            values = limiter_values(context, name).items()
            counts = Counter(
                {value: items.intersection_cardinality(each) for value, each in values}
            )
        elif index_type in HEADING_TYPES and len(items) <= MOST_RECORDS_READ:
            counts = _count_headings(context, items, name, displays)
        else:
            continue
        commonest = sorted((+counts).items(), key=lambda each: (-each[1], each[0]))[:limit]
        entries = (ScanEntry(readable(term), displays.get(term, term), n) for term, n in commonest)
        yield Facet(name, tuple(entries))


def _count_headings(
    context: SearchContext, items: BitMap, name: str, displays: dict[str, str]
) -> Counter[str]:
    counts: Counter[str] = Counter()
    for _, _, passages in context.passages(items, context.names(name, HEADING_TYPES)):
        forms = [form for _, feed, form in passages if feed.heading_kinds]
        counts.update({normal for form in forms for normal in form.normals})
        displays.update((form.normals[0], display_form(form.display)) for form in forms)
    return Counter({term: counts[term] for term in displays})
