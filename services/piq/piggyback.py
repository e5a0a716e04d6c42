"""The few records that go with a search, when they need no building.

To have a MIRE fetch them takes two more hops and a third cold process, only to copy their bytes.
"""

from collections.abc import Sequence

from pyroaring import BitMap
from zstandard import ZstdError

from common.bus.jobs import RecordsReply
from common.catalogue.reader import CatalogueReader
from common.model.diagnostics import DiagnosticError
from common.model.oids import Syntax
from common.model.retrieval import Piggyback, RetrievedRecord
from common.records.forms import is_stored_form, resolve_form

MAX_PIGGYBACKED = 25
_MARC21 = Syntax.MARC21.value


def piggyback_records(
    catalogue: CatalogueReader, hits: Sequence[int] | BitMap, piggyback: Piggyback
) -> RecordsReply | None:
    """All the records that are wanted, or if any is a MIRE's work, none."""
    count, form = piggyback.records_for(len(hits))
    try:
        if not (0 < count <= MAX_PIGGYBACKED and resolve_form(form).as_stored):
            return None
        items = catalogue.items(list(map(hits.__getitem__, range(count))))
    except (
        DiagnosticError,
        ZstdError,
    ):  # the search stands, and a MIRE will say why its records do not
        return None
    records = []
    for item in items:
        if item is None or not is_stored_form(item.record, item.flavour, item.holdings):
            return None
        records.append(RetrievedRecord(item.database, _MARC21, item.record))
    return RecordsReply(tuple(records))
