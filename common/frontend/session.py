"""One client's session on the fleet."""

from collections.abc import Sequence
from functools import reduce
from operator import countOf
from time import monotonic
from typing import TypeVar

from msgspec import Struct
from msgspec.structs import replace as changed

from common.bus.accounts import Privilege, SavedWorkRequest, Usage
from common.bus.client import BusClient, decode_outcome
from common.bus.envelopes import NO_RECORDS, request_id
from common.bus.jobs import (
    BuildJob,
    CountFacetsJob,
    DetachJob,
    FacetsReply,
    RecordsReply,
    UpdateJob,
)
from common.bus.requests import (
    IndexListReply,
    IndexListRequest,
    MirRequest,
    MirScanRequest,
    MirSearchRequest,
    SearchExplanation,
)
from common.frontend.accounts import AccountRegistry, ActiveAccount
from common.frontend.permissions import DatabaseSelection, Permissions, Principal
from common.frontend.result_sets import ResultSweeper, SessionSets
from common.frontend.saved import SavedWorkMixin
from common.frontend.search_log import SearchEvent, SearchLogger
from common.model.diagnostics import Condition, Diagnostic, DiagnosticError
from common.model.query import Boolean, Query, SetName, SortKey, Term, set_names
from common.model.retrieval import (
    Facet,
    Piggyback,
    RecordForm,
    RecordOrDiagnostic,
    ResultOwner,
    ResultSet,
    RetrievedRecord,
    ScanResult,
    Scope,
    SearchResult,
    ServerDescription,
    UpdateAction,
    UpdateResult,
)
from common.model.session import ClientIdentity

T = TypeVar("T")

_CANCELLED = Diagnostic(Condition.RESOURCES_EXHAUSTED.value, "cancelled")


class FrontendContext(Struct, frozen=True):
    """What the sessions of one front end share."""

    mir: BusClient
    members: AccountRegistry
    sweeper: ResultSweeper
    log: SearchLogger


class FleetSession(SavedWorkMixin):
    """A `Session`, and what the fleet offers beyond one."""

    def __init__(
        self,
        gateway: FrontendContext,
        owner: ResultOwner,
        member: ActiveAccount,
        client: ClientIdentity,
    ) -> None:
        self.optimise = True  # if not, each term is a sub-query of its own
        self._gateway = gateway
        self._owner = owner
        self._member = member
        self._withdrawals = member.withdrawals
        self._client = changed(client, password=None)
        self._sets = SessionSets(gateway.sweeper.rows.append)
        self._closed = False
        self._has_searched = False

    @property
    def account(self) -> Principal:
        try:
            return self._permit().account
        except DiagnosticError:
            return Principal(self._member.name, frozenset())

    @property
    def permissions(self) -> Permissions:
        """What the account may do now. Once it or the session is closed, that is a `DiagnosticError`."""
        return self._permit()

    @property
    def usage(self) -> Usage:
        """The account's counts since they were last sent, so not to be held across an `await`."""
        return self._member.usage

    @property
    def records_per_present(self) -> int:
        return self._permit().records_per_present

    def withhold(self, records: int) -> None:
        """This many of the records just returned did not fit the message, so are not billed."""
        self._member.usage.records -= records

    async def search(
        self,
        databases: Sequence[str],
        query: Query,
        name: str,
        *,
        replace: bool = True,
        sort: Sequence[SortKey] = (),
        piggyback: Piggyback | None = None,
    ) -> SearchResult:
        started, mir, member = monotonic(), self._gateway.mir, self._member
        request: str | None = None
        outcome: int | Diagnostic = _CANCELLED
        try:
            if not replace and name in self._sets:
                raise DiagnosticError(Condition.RESULT_SET_EXISTS_AND_REPLACE_IS_OFF, name)
            permissions = self._permit()
            if (selection := permissions.known(databases)) is None:
                selection, permissions = await self._select(databases), self._permit()
            self._sets.check_room(name, permissions)
            if piggyback and selection.charset:
                piggyback = _piggyback_in(piggyback, selection)
            search = self._search(permissions, selection.scope, query, sort, piggyback)
            request = request_id(self._owner.instance, mir.last_id + 1)
            reply = await mir.request(search, permissions.search_seconds)
            result = decode_outcome(ResultSet, reply.outcome)
            self._keep(name, result, selection, permissions)
            outcome = result.count
            member.usage.searches += 1
        except DiagnosticError as refusal:
            outcome = refusal.diagnostic
            member.usage.refusals += 1
            raise
        finally:
            if replace and isinstance(outcome, Diagnostic):
                self._sets.remove(name)  # the old set must not pass for this search's answer
            seconds = monotonic() - started
            entry = SearchEvent(
                request, member.name, self._client, databases, query, outcome, seconds
            )
            self._gateway.log.add(entry)
        if reply.records == NO_RECORDS:
            return SearchResult(result.count)
        try:
            return SearchResult(
                result.count, self._deliver(decode_outcome(RecordsReply, reply.records), selection)
            )
        except DiagnosticError as refusal:
            return SearchResult(result.count, (), refusal.diagnostic)

    async def present(
        self, name: str, start: int, count: int, form: RecordForm
    ) -> Sequence[RecordOrDiagnostic]:
        permissions = self._permit()
        named = self._sets.get(name, permissions)
        result, selection = named.result, named.selection
        if count == 0:
            return ()
        if count < 0 or not 1 <= start <= result.count:
            raise DiagnosticError(Condition.PRESENT_REQUEST_OUT_OF_RANGE, start)
        count = min(count, result.count - start + 1)
        if count > permissions.records_per_present:
            raise DiagnosticError(
                Condition.TOO_MANY_RECORDS_RETRIEVED, permissions.records_per_present
            )
        limits = permissions.settings.limits
        build = BuildJob(result, start, count, _form_in(form, selection), limits.message_bytes)
        return self._deliver(await self._ask(RecordsReply, build, limits.search_seconds), selection)

    async def scan(
        self, databases: Sequence[str], start: Term, count: int, position: int = 1, step: int = 0
    ) -> ScanResult:
        selection = self._permit().known(databases) or await self._select(databases)
        limit = self._permit().settings.limits.scan_terms
        if count > limit:
            raise DiagnosticError(Condition.TOO_MANY_TERMS_REQUESTED_FOR_SCAN, limit)
        if count < 0 or step < 0:
            raise DiagnosticError(Condition.MALFORMED_SCAN, "a negative number")
        if not 0 <= position <= count + 1:
            raise DiagnosticError(Condition.UNSUPPORTED_POSITION_IN_SCAN_RESPONSE, position)
        scanned = await self._ask(
            ScanResult, MirScanRequest(selection.scope, start, count, position, step)
        )
        self._member.usage.scans += 1
        return scanned

    async def sort(self, names: Sequence[str], into: str, keys: Sequence[SortKey]) -> int:
        permissions = self._permit()
        if not names:
            raise DiagnosticError(Condition.NO_RESULT_SET_NAME_SUPPLIED_ON_SORT)
        if not keys:
            raise DiagnosticError(Condition.ILLEGAL_SORT, "no sort keys")
        inputs = {name: self._sets.get(name, permissions).selection for name in names}
        selection = reduce(_merge, inputs.values())
        self._sets.check_room(into, permissions)
        operands: list[Query] = [SetName(name) for name in inputs]
        query = reduce(lambda left, right: Boolean("or", left, right), operands)
        result = await self._ask(ResultSet, self._search(permissions, selection.scope, query, keys))
        self._keep(into, result, selection, permissions)
        self._member.usage.sorts += 1
        return result.count

    async def delete(self, names: Sequence[str] | None) -> Sequence[bool]:
        return [
            self._sets.remove(name) for name in (self._sets.names() if names is None else names)
        ]

    async def update(
        self, database: str, action: UpdateAction, record: bytes, control_number: str | None = None
    ) -> UpdateResult:
        permissions = self._permit()
        if Privilege.CATALOGUE not in permissions.account.privileges:
            raise DiagnosticError(
                Condition.EXTENDED_SERVICE_NOT_AUTHORISED, permissions.account.name
            )
        if permissions.includes_any([database]):
            raise DiagnosticError(Condition.SERVICE_NOT_SUPPORTED_FOR_THIS_DATABASE, database)
        (stored_name,) = (await self._select([database])).scope.databases
        seconds = (
            permissions.settings.store.writer_wait_seconds
            + permissions.settings.limits.search_seconds
        )
        job = UpdateJob(stored_name, action, record, control_number)
        updated = await self._ask(UpdateResult, job, seconds)
        self._member.usage.updates += 1
        return updated

    async def describe(self) -> ServerDescription:
        await self._gateway.members.renew()
        databases = self._permit().grant.databases
        indexes = await self._ask(IndexListReply, IndexListRequest())
        return ServerDescription(
            databases, indexes.for_record_types({each.record_type for each in databases})
        )

    async def facets(self, name: str, indexes: Sequence[str], limit: int) -> Sequence[Facet]:
        """A set's commonest values in these indexes."""
        result = self._sets.get(name, self._permit()).result
        return (await self._ask(FacetsReply, CountFacetsJob(result, tuple(indexes), limit))).facets

    async def detach(self, name: str) -> ResultSet:
        """A copy of a set that needs no row, fit to be saved."""
        result = self._sets.get(name, self._permit()).result
        return result if result.row is None else await self._ask(ResultSet, DetachJob(result))

    async def attach(self, name: str, result: ResultSet) -> None:
        """Take a set that `detach` once gave, perhaps to another session."""
        if not self._permit().covers(result.scope):
            await self._gateway.members.renew()
        permissions = self._permit()
        if result.row is not None or not permissions.covers(result.scope):
            raise DiagnosticError(Condition.RESULT_SET_DOES_NOT_EXIST, name)
        self._keep(name, result, DatabaseSelection(result.scope, {}), permissions)

    async def explain(
        self, databases: Sequence[str], query: Query, *, optimise: bool = True
    ) -> SearchExplanation:
        """Run a search, and tell how it ran. Its set is not kept."""
        scope = (await self._select(databases)).scope
        search = changed(
            self._search(self._permit(), scope, query), optimise=optimise, explain=True
        )
        return await self._ask(SearchExplanation, search)

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        if self._has_searched:  # by owner, since a crash can leave rows whose handles never came
            self._gateway.sweeper.sessions.append(self._owner)
        self._gateway.members.release(self._member)

    def _permit(self) -> Permissions:
        member = self._member
        permissions = member.permissions
        if permissions is None or self._closed or member.withdrawals != self._withdrawals:
            cause = "the session is closed" if self._closed else "the account is closed"
            raise DiagnosticError(Condition.ACCESS_CONTROL_FAILURE, cause)
        if permissions.settings is not (settings := self._gateway.members.settings):
            permissions = member.permissions = Permissions(permissions.grant, settings)
        return permissions

    async def _select(self, databases: Sequence[str]) -> DatabaseSelection:
        """Ask MISR before refusing a name or listing ANY: a load may just have made a database."""
        permissions = self._permit()
        if not permissions.includes_any(databases):
            try:
                return permissions.select(databases)
            except DiagnosticError as refusal:
                if refusal.diagnostic.code != Condition.DATABASE_DOES_NOT_EXIST:
                    raise
        await self._gateway.members.renew()
        return self._permit().select(databases)

    def _search(
        self,
        permissions: Permissions,
        scope: Scope,
        query: Query,
        sort: Sequence[SortKey] = (),
        piggyback: Piggyback | None = None,
    ) -> MirSearchRequest:
        self._has_searched = True
        named = () if isinstance(query, Term) else set_names(query)
        sets = {name: self._sets.get(name, permissions).result for name in named}
        return MirSearchRequest(
            self._owner.session,
            scope,
            query,
            sets,
            tuple(sort),
            piggyback,
            permissions.records_per_present,
            permissions.unindexed,
            self.optimise,
        )

    async def _ask(self, kind: type[T], ask: MirRequest, seconds: float | None = None) -> T:
        try:
            reply = await self._gateway.mir.request(ask, seconds or self._permit().search_seconds)
            return decode_outcome(kind, reply.outcome)
        except DiagnosticError:
            self._member.usage.refusals += 1
            raise

    async def _ask_misr(self, kind: type[T], ask: SavedWorkRequest) -> T:
        return await self._gateway.members.ask(kind, ask)

    def _keep(
        self, name: str, result: ResultSet, selection: DatabaseSelection, permissions: Permissions
    ) -> None:
        self._sets.put(name, result, selection, permissions)
        if self._closed:
            self._sets.remove(name)

    def _deliver(
        self, built: RecordsReply, selection: DatabaseSelection
    ) -> tuple[RecordOrDiagnostic, ...]:
        records, labels = built.records, selection.labels
        self._member.usage.records += countOf(map(type, records), RetrievedRecord)
        if not labels:
            return records
        return tuple(
            changed(record, database=labels.get(record.database, record.database))
            if isinstance(record, RetrievedRecord)
            else record
            for record in records
        )


def _form_in(form: RecordForm, selection: DatabaseSelection) -> RecordForm:
    return changed(form, charset=selection.charset) if selection.charset else form


def _piggyback_in(piggyback: Piggyback, selection: DatabaseSelection) -> Piggyback:
    return changed(
        piggyback,
        small_set_form=_form_in(piggyback.small_set_form, selection),
        medium_set_form=_form_in(piggyback.medium_set_form, selection),
    )


def _merge(first: DatabaseSelection, second: DatabaseSelection) -> DatabaseSelection:
    record_type = first.scope.record_type
    if record_type is not second.scope.record_type or first.charset != second.charset:
        raise DiagnosticError(Condition.INCOMPATIBLE_RECORD_FORMATS_FOR_SORT)
    databases = tuple(dict.fromkeys(first.scope.databases + second.scope.databases))
    return DatabaseSelection(
        Scope(record_type, databases), second.labels | first.labels, first.charset
    )
