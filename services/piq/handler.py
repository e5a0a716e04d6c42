"""Each of a PIQ's jobs, done on one snapshot of the catalogue."""

from collections.abc import Callable

from common.bus.jobs import (
    Built,
    CountFacets,
    Detach,
    Discard,
    Done,
    Enclosed,
    Evaluate,
    Facets,
    Job,
    Outcome,
    Scan,
)
from common.catalogue.reader import Catalogue
from common.catalogue.results import ResultTable
from common.catalogue.snapshot import Snapshot, Snapshots
from common.retrieval.model import ResultSet, Scope
from common.settings.home import Home
from services.piq.cache import Cache
from services.piq.context import Context
from services.piq.enclosing import enclosure
from services.piq.evaluation import Evaluation
from services.piq.facets import count_facets
from services.piq.ranking import rank_items
from services.piq.scanning import scan
from services.piq.sorting import sort_items


class Handler:
    def __init__(self, home: Home) -> None:
        self._home = home
        self._catalogue, self._results = Catalogue(home), ResultTable(home)
        self._snapshots = Snapshots(self._catalogue)
        with self._snapshots as snapshot:
            self._remember(snapshot)

    def __call__(self, job: Job, check: Callable[[], None]) -> Outcome:
        if isinstance(job, Discard):
            self._results.discard(job.rows, job.sessions, job.restarted)
            return Done()
        if isinstance(job, Detach):
            return self._results.detach(job.result)
        with self._snapshots as snapshot:
            if snapshot is not self._cached:
                self._remember(snapshot)
            if isinstance(job, Evaluate):
                return self._evaluate(Context(snapshot, job.scope, self._cache, check), job)
            if isinstance(job, Scan):
                return scan(Context(snapshot, job.scope, self._cache, check), job)
            assert isinstance(job, CountFacets), f"a PIQ does not do {type(job).__name__}"
            context = Context(snapshot, job.result.scope, self._cache, check)
            items = context.counted_once(snapshot.current(self._results.members(job.result)))
            return Facets(tuple(count_facets(context, items, job.indexes, job.limit)))

    def close(self) -> None:
        self._snapshots.close()
        self._catalogue.close()
        self._results.close()

    def _evaluate(self, context: Context, job: Evaluate) -> ResultSet | Enclosed[Built]:
        evaluation = Evaluation(context, self._results)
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
        if job.piggyback and (built := enclosure(self._catalogue, order or hits, job.piggyback)):
            return Enclosed(result, built)
        return result

    def _remember(self, snapshot: Snapshot) -> None:
        """Nothing cached outlives its generation."""
        self._cached = snapshot
        self._cache = Cache(self._home.settings.index.cache_megabytes << 20)
