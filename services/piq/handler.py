"""Each of a PIQ's jobs, done on one snapshot of the catalogue."""

from collections.abc import Callable

from common.bus.jobs import (
    CountFacetsJob,
    DetachJob,
    DiscardJob,
    DoneReply,
    EvaluateJob,
    FacetsReply,
    Job,
    JobReply,
    PiggybackReply,
    RecordsReply,
    ScanJob,
)
from common.catalogue.reader import CatalogueReader
from common.catalogue.results import ResultTable
from common.catalogue.snapshot import Snapshot, SnapshotCache
from common.model.retrieval import ResultSet, Scope
from common.runtime.data_dir import DataDir
from services.piq.context import GenerationCache, SearchContext
from services.piq.evaluation import Evaluator
from services.piq.facets import count_facets
from services.piq.piggyback import piggyback_records
from services.piq.ranking import rank_items
from services.piq.scanning import scan
from services.piq.sorting import sort_items


class PiqHandler:
    def __init__(self, data_dir: DataDir) -> None:
        self._data_dir = data_dir
        self._catalogue, self._results = CatalogueReader(data_dir), ResultTable(data_dir)
        self._snapshots = SnapshotCache(self._catalogue)
        with self._snapshots as snapshot:
            self._remember(snapshot)

    def __call__(self, job: Job, check: Callable[[], None]) -> JobReply:
        if isinstance(job, DiscardJob):
            self._results.discard(job.rows, job.sessions, job.restarted)
            return DoneReply()
        if isinstance(job, DetachJob):
            return self._results.detach(job.result)
        with self._snapshots as snapshot:
            if snapshot is not self._cached:
                self._remember(snapshot)
            if isinstance(job, EvaluateJob):
                return self._evaluate(SearchContext(snapshot, job.scope, self._cache, check), job)
            if isinstance(job, ScanJob):
                return scan(SearchContext(snapshot, job.scope, self._cache, check), job)
            assert isinstance(job, CountFacetsJob), f"a PIQ does not do {type(job).__name__}"
            context = SearchContext(snapshot, job.result.scope, self._cache, check)
            items = context.counted_once(
                snapshot.current_versions(self._results.members(job.result))
            )
            return FacetsReply(tuple(count_facets(context, items, job.indexes, job.limit)))

    def close(self) -> None:
        self._snapshots.close()
        self._catalogue.close()
        self._results.close()

    def _evaluate(
        self, context: SearchContext, job: EvaluateJob
    ) -> ResultSet | PiggybackReply[RecordsReply]:
        evaluation = Evaluator(context, self._results)
        items = evaluation.find(job.expression, context.snapshot.live)
        if len(evaluation.databases) > len(job.scope.databases):
            context.scope = Scope(job.scope.record_type, tuple(evaluation.databases))
        hits = context.counted_once(items) if job.final else items
        if job.sort:
            order = sort_items(context, hits, job.sort)
        elif job.rank:
            order = rank_items(context, hits, job.rank)
        else:
            order = list(hits) if len(hits) < len(items) else []
        # As an operand, the set is every copy of a record. Its order and count have only one.
        generation = context.snapshot.generation
        result = self._results.store(job.owner, context.scope, generation, items, order)
        if job.piggyback and (
            built := piggyback_records(self._catalogue, order or hits, job.piggyback)
        ):
            return PiggybackReply(result, built)
        return result

    def _remember(self, snapshot: Snapshot) -> None:
        """Nothing cached outlives its generation."""
        self._cached = snapshot
        self._cache = GenerationCache(self._data_dir.settings.index.cache_megabytes << 20)
