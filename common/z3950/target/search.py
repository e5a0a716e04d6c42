"""The Search and Present services."""

from collections.abc import Sequence

from msgspec import Struct

from common.retrieval.diagnostics import Condition, Diagnostic, Refusal
from common.retrieval.model import Piggyback, RecordForm, Retrieved
from common.z3950.codec import Fields
from common.z3950.negotiation import Negotiated
from common.z3950.rpn import read_query
from common.z3950.target.association import Association, new_set_name
from common.z3950.target.forms import present_forms, simple_form
from common.z3950.target.message import Message
from common.z3950.text import read_text
from common.z3950.vocabulary import PresentStatus

NO_RESULT_SET = 3
LAST_POSITION = 2**48  # past any set, and safe to add to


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
    except Refusal as refusal:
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

    wanted, _ = rules.wanted(found.count)
    if wanted and (refused := refused or found.records_refused):
        response = present_refused(association, request, refused)
        response["nextResultSetPosition"] = 1
    else:
        message = Message(association)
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
        if not (1 <= start <= LAST_POSITION and 0 <= count <= LAST_POSITION):
            raise Refusal(Condition.PRESENT_REQUEST_OUT_OF_RANGE, f"{start}+{count}")
    total = sum(count for _, count in ranges)
    if len(ranges) > 1 and total > association.records_per_present:
        raise Refusal(Condition.TOO_MANY_RECORDS_RETRIEVED, association.records_per_present)

    message = Message(association, single=total == 1)
    for start, count in ranges:
        records = await _fetch(association, name, start, count, forms)
        if not message.add(records, start, count, association.sizes.get(name)):
            break
    return message.fields()


async def _fetch(
    association: Association, name: str, start: int, count: int, forms: list[RecordForm]
) -> Sequence[Retrieved]:
    for form in forms[:-1]:
        try:
            return await association.session.present(name, start, count, form)
        except Refusal as refusal:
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
