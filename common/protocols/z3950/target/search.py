"""The Search and Present services."""

from collections.abc import Sequence
from itertools import zip_longest

from msgspec import Struct

from common.asn1.codec import Chosen, Fields
from common.model.diagnostics import Condition, Diagnostic, DiagnosticError
from common.model.retrieval import Piggyback, RecordForm, RecordOrDiagnostic, RetrievedRecord
from common.protocols.z3950.charsets import Negotiated, read_text
from common.protocols.z3950.records import entry_head, surrogate_entry
from common.protocols.z3950.rpn import read_query
from common.protocols.z3950.target.association import Association, new_set_name
from common.protocols.z3950.vocabulary import PresentStatus

MAX_SYNTAXES = 16


def simple_form(negotiated: Negotiated, syntax: str | None, names: Chosen | None) -> RecordForm:
    element_set = None
    if names is not None:
        kind, name = names
        if kind == "databaseSpecific":
            different = {each["esn"] for each in name}
            if len(different) > 1:
                raise DiagnosticError(Condition.ONLY_A_SINGLE_ELEMENT_SET_NAME_SUPPORTED)
            name = different.pop() if different else b""
        element_set = read_text(name, negotiated.charset) or None
    return RecordForm(syntax, element_set, None, negotiated.record_charset, negotiated.language)


def present_forms(association: Association, request: Fields) -> list[RecordForm]:
    """The forms that would satisfy a Present, the best first."""
    preferred = request.get("preferredRecordSyntax")
    kind, composition = request.get("recordComposition", ("simple", None))
    if kind == "simple":
        return [simple_form(association.negotiated, preferred, composition)]
    syntaxes = composition.get("recordSyntax", [])[:MAX_SYNTAXES] or [preferred]
    if composition["selectAlternativeSyntax"]:
        syntaxes.append(None)
    element_set, schema = _specified(association, composition)
    _, charset, language = association.negotiated
    return [RecordForm(syntax, element_set, schema, charset, language) for syntax in syntaxes]


def _specified(association: Association, composition: Fields) -> tuple[str | None, str | None]:
    specifications = [each["spec"] for each in composition.get("dbSpecific", ())]
    if "generic" in composition or not specifications:
        specifications.append(composition.get("generic", {}))
    if any(each != specifications[0] for each in specifications):
        raise DiagnosticError(Condition.COMP_SPEC_NOT_SUPPORTED, "it differs between databases")
    kind, name = specifications[0].get("elementSpec", ("elementSetName", b""))
    if kind != "elementSetName":
        raise DiagnosticError(
            Condition.COMP_SPEC_NOT_SUPPORTED, "an external element specification"
        )
    kind, schema = specifications[0].get("schema", ("oid", None))
    return association.text(name) or None, schema if kind == "oid" else association.text(schema)


class ResponseRecords:
    """The records of one response. Their sizes may add up to the preferred message size.

    A record that is larger than that on its own gives way to a diagnostic, unless it is the only
    one that a Present asked for and is within the exceptional record size.
    """

    __slots__ = ("_association", "_largest", "_parts", "_room", "count", "next_position", "status")

    def __init__(self, association: Association, single: bool = False) -> None:
        self._association = association
        self._room = self._largest = (
            association.exceptional_size if single else association.preferred_size
        )
        self._parts: list[bytes] = []
        self.count = 0
        self.next_position = 0
        self.status = PresentStatus.SUCCESS

    def add(
        self, records: Sequence[RecordOrDiagnostic], start: int, asked: int, size: int | None
    ) -> bool:
        """Add what came for one range of a set of this size. Say whether all of the range is in."""
        charset = self._association.negotiated.charset
        parts, room, before = self._parts, self._room, len(self._parts)
        for record in records:
            if isinstance(record, RetrievedRecord) and len(record.data) <= self._largest:
                body = record.data
                head = entry_head(record.database, record.syntax, len(body), charset)
            else:
                head, body = b"", self._surrogate(record)
            room -= len(body)
            if room < 0 and parts:  # the first always goes, or the client could never move on
                self.status = PresentStatus.MESSAGE_FULL
                break
            parts += (head, body)
        added = (len(parts) - before) // 2
        if self.status or not all(parts):  # a surrogate has no head
            heads = zip_longest(records, parts[before::2])
            self._association.withhold([record for record, head in heads if not head])
        self._room = room
        self.count += added
        at_end = size is not None and start + added > size
        self.next_position = 0 if at_end else start + added
        if added == len(records) < asked and not at_end:
            self.status = PresentStatus.TARGET_RESOURCES
        return not self.status

    def fields(self) -> Fields:
        fields: Fields = {
            "numberOfRecordsReturned": self.count,
            "nextResultSetPosition": self.next_position,
            "presentStatus": self.status,
        }
        if self.count:
            fields["records"] = ("responseRecords", b"".join(self._parts))
            self._association.totals["records"] += self.count
            self._association.latest["records"] = self.count
        return fields

    def _surrogate(self, record: RecordOrDiagnostic) -> bytes:
        if isinstance(record, RetrievedRecord):
            condition = Condition.RECORD_EXCEEDS_PREFERRED_MESSAGE_SIZE
            if len(record.data) > self._association.exceptional_size:
                condition = Condition.RECORD_EXCEEDS_MAXIMUM_RECORD_SIZE
            record = Diagnostic(condition, f"{len(record.data)} bytes")
        return surrogate_entry(self._association.diagnostic(record))


NO_RESULT_SET = 3
MAX_POSITION = 2**48  # past any set, and safe to add to


class Preface(Struct, frozen=True):
    """What a SearchRequest says before its query."""

    databases: Sequence[str]
    name: str
    replace: bool
    rules: Piggyback
    refused: Diagnostic | None  # a form that cannot be had fails the records, not the search


def read_preface(request: Fields, negotiated: Negotiated) -> Preface:
    databases = [read_text(name, negotiated.charset) for name in request["databaseNames"]]
    name = new_set_name(request["resultSetName"], negotiated)
    bounds = (
        request["smallSetUpperBound"],
        request["largeSetLowerBound"],
        request["mediumSetPresentNumber"],
    )
    syntax = request.get("preferredRecordSyntax")
    try:
        small = simple_form(negotiated, syntax, request.get("smallSetElementSetNames"))
        medium = simple_form(negotiated, syntax, request.get("mediumSetElementSetNames"))
        rules, refused = Piggyback(*bounds, small, medium), None
    except DiagnosticError as refusal:
        rules, refused = Piggyback(*bounds), refusal.diagnostic
    return Preface(databases, name, request["replaceIndicator"], rules, refused)


async def search(association: Association, request: Fields) -> Fields:
    """A request that came from a mould has its `preface` read already."""
    preface: Preface = request.get("preface") or read_preface(request, association.negotiated)
    name, rules, refused = preface.name, preface.rules, preface.refused
    may_want = rules.small_set_upper_bound > 0 or rules.medium_set_present_number > 0
    found = await association.session.search(
        preface.databases,
        read_query(request["query"], association.term_charset(preface.databases)),
        name,
        replace=preface.replace,
        piggyback=rules if may_want and not refused else None,
    )
    association.remember(name, found.count)
    association.totals["searches"] += 1
    association.latest["hits"] = found.count

    wanted, _ = rules.records_for(found.count)
    if wanted and (refused := refused or found.records_refused):
        response = present_refused(association, request, refused)
        response["nextResultSetPosition"] = 1
    else:
        message = ResponseRecords(association)
        message.add(found.records, 1, wanted, found.count)
        response = message.fields()
    response["resultCount"] = found.count
    response["searchStatus"] = True
    return response


def search_refused(association: Association, _: Fields, diagnostic: Diagnostic) -> Fields:
    return {
        "resultCount": 0,
        "numberOfRecordsReturned": 0,
        "nextResultSetPosition": 0,
        "searchStatus": False,
        "resultSetStatus": NO_RESULT_SET,
        "records": ("nonSurrogateDiagnostic", association.diagnostic(diagnostic)),
    }


async def present(association: Association, request: Fields) -> Fields:
    name = association.text(request["resultSetId"])
    forms = present_forms(association, request)
    ranges = [(request["resultSetStartPoint"], request["numberOfRecordsRequested"])]
    for extra in request.get("additionalRanges", ()):
        if extra["numberOfRecords"]:
            ranges.append((extra["startingPosition"], extra["numberOfRecords"]))
    for start, count in ranges:
        if not (1 <= start <= MAX_POSITION and 0 <= count <= MAX_POSITION):
            raise DiagnosticError(Condition.PRESENT_REQUEST_OUT_OF_RANGE, f"{start}+{count}")
    total = sum(count for _, count in ranges)
    if len(ranges) > 1 and total > association.records_per_present:
        raise DiagnosticError(Condition.TOO_MANY_RECORDS_RETRIEVED, association.records_per_present)

    message = ResponseRecords(association, single=total == 1)
    for start, count in ranges:
        records = await _fetch(association, name, start, count, forms)
        if not message.add(records, start, count, association.sizes.get(name)):
            break
    return message.fields()


async def _fetch(
    association: Association, name: str, start: int, count: int, forms: list[RecordForm]
) -> Sequence[RecordOrDiagnostic]:
    for form in forms[:-1]:
        try:
            return await association.session.present(name, start, count, form)
        except DiagnosticError as refusal:
            if refusal.diagnostic.code != Condition.RECORD_SYNTAX_NOT_SUPPORTED:
                raise
    return await association.session.present(name, start, count, forms[-1])


def present_refused(association: Association, _: Fields, diagnostic: Diagnostic) -> Fields:
    return {
        "numberOfRecordsReturned": 0,
        "nextResultSetPosition": 0,
        "presentStatus": PresentStatus.FAILURE,
        "records": ("nonSurrogateDiagnostic", association.diagnostic(diagnostic)),
    }
