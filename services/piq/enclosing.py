"""The few records that go with a search, when they need no building.

To have a MIRE fetch them takes two more hops and a third cold process, only to copy their bytes.
"""

from collections.abc import Sequence

from pyroaring import BitMap
from zstandard import ZstdError

from common.bus.jobs import Built
from common.catalogue.reader import Catalogue
from common.records.forms import is_stored_form, resolve
from common.retrieval.diagnostics import Refusal
from common.retrieval.model import Piggyback, Record
from common.retrieval.oids import Syntax

MOST_ENCLOSED = 25
_MARC21 = Syntax.MARC21.value


def enclosure(
    catalogue: Catalogue, hits: Sequence[int] | BitMap, piggyback: Piggyback
) -> Built | None:
    """All the records that are wanted, or if any is a MIRE's work, none."""
    count, form = piggyback.wanted(len(hits))
    try:
        if not (0 < count <= MOST_ENCLOSED and resolve(form).as_stored):
            return None
        items = catalogue.items(list(map(hits.__getitem__, range(count))))
    except (Refusal, ZstdError):  # the search stands, and a MIRE will say why its records do not
        return None
    records = []
    for item in items:
        if item is None or not is_stored_form(item.record, item.flavour, item.holdings):
            return None
        records.append(Record(item.database, _MARC21, item.record))
    return Built(tuple(records))
