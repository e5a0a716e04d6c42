"""Answers `BuildJob` jobs."""

from collections.abc import Callable, Iterator

from common.bus.jobs import BuildJob, Job, RecordsReply
from common.catalogue.reader import CatalogueItem, CatalogueReader
from common.catalogue.results import ResultTable
from common.model.diagnostics import Condition, Diagnostic, DiagnosticError
from common.model.retrieval import RecordForm, RecordOrDiagnostic, RetrievedRecord
from common.records.builder import build_record, check_form
from common.runtime.logs import log_event

# Records fetched at once. It bounds the memory used, and the work wasted past `max_bytes`.
FETCH_BATCH_SIZE = 100
_DELETED = Diagnostic(int(Condition.RECORD_DELETED))


class RecordBuilder:
    def __init__(self, catalogue: CatalogueReader, results: ResultTable) -> None:
        self._catalogue = catalogue
        self._results = results

    def handle(self, job: Job, check: Callable[[], None]) -> RecordsReply:
        if not isinstance(job, BuildJob):
            raise DiagnosticError(
                Condition.PERMANENT_SYSTEM_ERROR, f"a MIRE got {type(job).__name__}"
            )
        check_form(job.form)
        records, size = [], 0
        for item in self._items(job):
            check()
            record = _DELETED if item is None else _built(item, job.form)
            records.append(record)
            size += len(record.data if isinstance(record, RetrievedRecord) else record.addinfo)
            if size > job.max_bytes:
                break
        return RecordsReply(tuple(records))

    def _items(self, job: BuildJob) -> Iterator[CatalogueItem | None]:
        numbers = self._results.numbers(job.result, job.start, job.count)
        for at in range(0, len(numbers), FETCH_BATCH_SIZE):
            yield from self._catalogue.items(numbers[at : at + FETCH_BATCH_SIZE])


def _built(item: CatalogueItem, form: RecordForm) -> RecordOrDiagnostic:
    """Whatever goes wrong with one record, the others still arrive."""
    try:
        return RetrievedRecord(
            item.database, *build_record(item.record, item.flavour, item.holdings, form)
        )
    except DiagnosticError as refusal:
        return refusal.diagnostic
    except Exception as error:
        log_event("record_failed", "error", database=item.database, cause=repr(error))
        code = int(Condition.SYSTEM_ERROR_IN_PRESENTING_RECORDS)
        return Diagnostic(code, "this record could not be built")
