"""One client's session on the fleet."""

from collections.abc import Sequence
from functools import reduce
from operator import countOf
from time import monotonic
from typing import TypeVar

from msgspec import Struct
from msgspec.structs import replace as changed

from common.bus.access import Privilege, Usage
from common.bus.jobs import Build, Built, CountFacets, Detach, Facets, Owner, Update
from common.bus.link import Link
from common.bus.messages import (
    NOTHING,
    Ask,
    Browse,
    Explanation,
    Indexes,
    ListIndexes,
    Search,
    request_id,
)
from common.bus.saved import AskSaved
from common.gateway.members import Member, Members
from common.gateway.outcomes import expect
from common.gateway.permit import Account, Permit, Selection
from common.gateway.saving import Saving
from common.gateway.searchlog import Entry, SearchLog
from common.gateway.sets import Sets
from common.gateway.sweeper import Sweeper
from common.query.tree import Boolean, Query, SetName, SortKey, Term
from common.query.walking import sets_in
from common.retrieval.diagnostics import Condition, Diagnostic, Refusal
from common.retrieval.model import (
    Description,
    Facet,
    Found,
    Piggyback,
    Record,
    RecordForm,
    ResultSet,
    Retrieved,
    Scanned,
    Scope,
    UpdateAction,
    Updated,
)
from common.retrieval.session import Client

T = TypeVar("T")

_CANCELLED = Diagnostic(Condition.RESOURCES_EXHAUSTED.value, "cancelled")


class Gateway(Struct, frozen=True):
    """What the sessions of one front end share."""

    mir: Link
    members: Members
    sweeper: Sweeper
    log: SearchLog


class FleetSession(Saving):
    """A `Session`, and what the fleet offers beyond one."""

    def __init__(self, gateway: Gateway, owner: Owner, member: Member, client: Client) -> None:
        self.optimise = True  # if not, each term is a sub-query of its own
        self._gateway = gateway
        self._owner = owner
        self._member = member
        self._withdrawals = member.withdrawals
        self._client = changed(client, password=None)
        self._sets = Sets(gateway.sweeper.rows.append)
        self._closed = False
        self._has_searched = False

    @property
    def account(self) -> Account:
        try:
            return self._permit().account
        except Refusal:
            return Account(self._member.name, frozenset())

    @property
    def permit(self) -> Permit:
        """What the account may do now. Once it or the session is closed, that is a `Refusal`."""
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
    ) -> Found:
        started, mir, member = monotonic(), self._gateway.mir, self._member
        request: str | None = None
        outcome: int | Diagnostic = _CANCELLED
        try:
            if not replace and name in self._sets:
                raise Refusal(Condition.RESULT_SET_EXISTS_AND_REPLACE_IS_OFF, name)
            permit = self._permit()
            if (selection := permit.known(databases)) is None:
                selection, permit = await self._select(databases), self._permit()
            self._sets.check_room(name, permit)
            if piggyback and selection.charset:
                piggyback = _piggyback_in(piggyback, selection)
            search = self._search(permit, selection.scope, query, sort, piggyback)
            request = request_id(self._owner.instance, mir.last_id + 1)
            reply = await mir.ask(search, permit.search_seconds)
            result = expect(ResultSet, reply.outcome)
            self._keep(name, result, selection, permit)
            outcome = result.count
            member.usage.searches += 1
        except Refusal as refusal:
            outcome = refusal.diagnostic
            member.usage.refusals += 1
            raise
        finally:
            if replace and isinstance(outcome, Diagnostic):
                self._sets.remove(name)  # the old set must not pass for this search's answer
            seconds = monotonic() - started
            entry = Entry(request, member.name, self._client, databases, query, outcome, seconds)
            self._gateway.log.add(entry)
        if reply.records == NOTHING:
            return Found(result.count)
        try:
            return Found(result.count, self._deliver(expect(Built, reply.records), selection))
        except Refusal as refusal:
            return Found(result.count, (), refusal.diagnostic)

    async def present(
        self, name: str, start: int, count: int, form: RecordForm
    ) -> Sequence[Retrieved]:
        permit = self._permit()
        named = self._sets.get(name, permit)
        result, selection = named.result, named.selection
        if count == 0:
            return ()
        if count < 0 or not 1 <= start <= result.count:
            raise Refusal(Condition.PRESENT_REQUEST_OUT_OF_RANGE, start)
        count = min(count, result.count - start + 1)
        if count > permit.records_per_present:
            raise Refusal(Condition.TOO_MANY_RECORDS_RETRIEVED, permit.records_per_present)
        limits = permit.settings.limits
        build = Build(result, start, count, _form_in(form, selection), limits.message_bytes)
        return self._deliver(await self._ask(Built, build, limits.search_seconds), selection)

    async def scan(
        self, databases: Sequence[str], start: Term, count: int, position: int = 1, step: int = 0
    ) -> Scanned:
        selection = self._permit().known(databases) or await self._select(databases)
        limit = self._permit().settings.limits.scan_terms
        if count > limit:
            raise Refusal(Condition.TOO_MANY_TERMS_REQUESTED_FOR_SCAN, limit)
        if count < 0 or step < 0:
            raise Refusal(Condition.MALFORMED_SCAN, "a negative number")
        if not 0 <= position <= count + 1:
            raise Refusal(Condition.UNSUPPORTED_POSITION_IN_SCAN_RESPONSE, position)
        scanned = await self._ask(Scanned, Browse(selection.scope, start, count, position, step))
        self._member.usage.scans += 1
        return scanned

    async def sort(self, names: Sequence[str], into: str, keys: Sequence[SortKey]) -> int:
        permit = self._permit()
        if not names:
            raise Refusal(Condition.NO_RESULT_SET_NAME_SUPPLIED_ON_SORT)
        if not keys:
            raise Refusal(Condition.ILLEGAL_SORT, "no sort keys")
        inputs = {name: self._sets.get(name, permit).selection for name in names}
        selection = reduce(_merge, inputs.values())
        self._sets.check_room(into, permit)
        operands: list[Query] = [SetName(name) for name in inputs]
        query = reduce(lambda left, right: Boolean("or", left, right), operands)
        result = await self._ask(ResultSet, self._search(permit, selection.scope, query, keys))
        self._keep(into, result, selection, permit)
        self._member.usage.sorts += 1
        return result.count

    async def delete(self, names: Sequence[str] | None) -> Sequence[bool]:
        return [
            self._sets.remove(name) for name in (self._sets.names() if names is None else names)
        ]

    async def update(
        self, database: str, action: UpdateAction, record: bytes, control_number: str | None = None
    ) -> Updated:
        permit = self._permit()
        if Privilege.CATALOGUE not in permit.account.privileges:
            raise Refusal(Condition.EXTENDED_SERVICE_NOT_AUTHORISED, permit.account.name)
        if permit.includes_any([database]):
            raise Refusal(Condition.SERVICE_NOT_SUPPORTED_FOR_THIS_DATABASE, database)
        (stored_name,) = (await self._select([database])).scope.databases
        seconds = permit.settings.store.writer_wait_seconds + permit.settings.limits.search_seconds
        job = Update(stored_name, action, record, control_number)
        updated = await self._ask(Updated, job, seconds)
        self._member.usage.updates += 1
        return updated

    async def describe(self) -> Description:
        await self._gateway.members.renew()
        databases = self._permit().grant.databases
        indexes = await self._ask(Indexes, ListIndexes())
        return Description(databases, indexes.of({each.record_type for each in databases}))

    async def facets(self, name: str, indexes: Sequence[str], limit: int) -> Sequence[Facet]:
        """A set's commonest values in these indexes."""
        result = self._sets.get(name, self._permit()).result
        return (await self._ask(Facets, CountFacets(result, tuple(indexes), limit))).facets

    async def detach(self, name: str) -> ResultSet:
        """A copy of a set that needs no row, fit to be saved."""
        result = self._sets.get(name, self._permit()).result
        return result if result.row is None else await self._ask(ResultSet, Detach(result))

    async def attach(self, name: str, result: ResultSet) -> None:
        """Take a set that `detach` once gave, perhaps to another session."""
        if not self._permit().covers(result.scope):
            await self._gateway.members.renew()
        permit = self._permit()
        if result.row is not None or not permit.covers(result.scope):
            raise Refusal(Condition.RESULT_SET_DOES_NOT_EXIST, name)
        self._keep(name, result, Selection(result.scope, {}), permit)

    async def explain(
        self, databases: Sequence[str], query: Query, *, optimise: bool = True
    ) -> Explanation:
        """Run a search, and tell how it ran. Its set is not kept."""
        scope = (await self._select(databases)).scope
        search = changed(
            self._search(self._permit(), scope, query), optimise=optimise, explain=True
        )
        return await self._ask(Explanation, search)

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        if self._has_searched:  # by owner, since a crash can leave rows whose handles never came
            self._gateway.sweeper.sessions.append(self._owner)
        self._gateway.members.release(self._member)

    def _permit(self) -> Permit:
        member = self._member
        permit = member.permit
        if permit is None or self._closed or member.withdrawals != self._withdrawals:
            cause = "the session is closed" if self._closed else "the account is closed"
            raise Refusal(Condition.ACCESS_CONTROL_FAILURE, cause)
        if permit.settings is not (settings := self._gateway.members.settings):
            permit = member.permit = Permit(permit.grant, settings)
        return permit

    async def _select(self, databases: Sequence[str]) -> Selection:
        """Ask MISR before refusing a name or listing ANY: a load may just have made a database."""
        permit = self._permit()
        if not permit.includes_any(databases):
            try:
                return permit.select(databases)
            except Refusal as refusal:
                if refusal.diagnostic.code != Condition.DATABASE_DOES_NOT_EXIST:
                    raise
        await self._gateway.members.renew()
        return self._permit().select(databases)

    def _search(
        self,
        permit: Permit,
        scope: Scope,
        query: Query,
        sort: Sequence[SortKey] = (),
        piggyback: Piggyback | None = None,
    ) -> Search:
        self._has_searched = True
        named = () if isinstance(query, Term) else sets_in(query)
        sets = {name: self._sets.get(name, permit).result for name in named}
        return Search(
            self._owner.session,
            scope,
            query,
            sets,
            tuple(sort),
            piggyback,
            permit.records_per_present,
            permit.unindexed,
            self.optimise,
        )

    async def _ask(self, kind: type[T], ask: Ask, seconds: float | None = None) -> T:
        try:
            reply = await self._gateway.mir.ask(ask, seconds or self._permit().search_seconds)
            return expect(kind, reply.outcome)
        except Refusal:
            self._member.usage.refusals += 1
            raise

    async def _ask_misr(self, kind: type[T], ask: AskSaved) -> T:
        return await self._gateway.members.ask(kind, ask)

    def _keep(self, name: str, result: ResultSet, selection: Selection, permit: Permit) -> None:
        self._sets.put(name, result, selection, permit)
        if self._closed:
            self._sets.remove(name)

    def _deliver(self, built: Built, selection: Selection) -> tuple[Retrieved, ...]:
        records, labels = built.records, selection.labels
        self._member.usage.records += countOf(map(type, records), Record)
        if not labels:
            return records
        return tuple(
            changed(record, database=labels.get(record.database, record.database))
            if isinstance(record, Record)
            else record
            for record in records
        )


def _form_in(form: RecordForm, selection: Selection) -> RecordForm:
    return changed(form, charset=selection.charset) if selection.charset else form


def _piggyback_in(piggyback: Piggyback, selection: Selection) -> Piggyback:
    return changed(
        piggyback,
        small_set_form=_form_in(piggyback.small_set_form, selection),
        medium_set_form=_form_in(piggyback.medium_set_form, selection),
    )


def _merge(first: Selection, second: Selection) -> Selection:
    record_type = first.scope.record_type
    if record_type is not second.scope.record_type or first.charset != second.charset:
        raise Refusal(Condition.INCOMPATIBLE_RECORD_FORMATS_FOR_SORT)
    databases = tuple(dict.fromkeys(first.scope.databases + second.scope.databases))
    return Selection(Scope(record_type, databases), second.labels | first.labels, first.charset)
