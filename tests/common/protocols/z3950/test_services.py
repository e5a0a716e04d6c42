"""Scan, Sort, Delete, Update and Resource report, where YAZ's clients cannot reach."""

import pytest

from common.asn1.codec import Codec, octet_aligned
from common.asn1.externals import ResourceReport1, ResourceReport2, TaskPackage, Update
from common.model.query import SortKey, Term
from common.protocols.z3950.origin import requests
from common.protocols.z3950.vocabulary import RESOURCE2, UPDATE, Option, ScanStatus
from tests.common.protocols.z3950.wire import present, search

ADA = ("open", "ada/s3cret/é")


def scan(text, count, position=1, step=0):
    return requests.scan(["Default"], Term(text), count, position, step, None)


def first_condition(diagnostics):
    return diagnostics[0][1]["condition"]


def test_a_scan_says_why_it_is_short(connect):
    assert connect().ask(scan("a", 5))["scanStatus"] == ScanStatus.SUCCESS
    assert connect().ask(scan("water", 50))["scanStatus"] == ScanStatus.LIST_ENDED
    small = connect(preferredMessageSize=60).ask(scan("a", 10))
    assert small["scanStatus"] == ScanStatus.MESSAGE_FULL
    assert small["numberOfEntriesReturned"] == len(small["entries"]["entries"]) == 2


@pytest.mark.parametrize("position", [1, 3, 6])
def test_a_scan_cut_short_by_the_message_size_keeps_its_start_point(connect, position):
    def term_at_position(**sizes):
        response = connect(**sizes).ask(scan("water", 6, position))
        return response["entries"]["entries"][response["positionOfTerm"] - 1]

    assert term_at_position(preferredMessageSize=40) == term_at_position()


@pytest.mark.parametrize(
    ("request_", "code"),
    [(scan("a", -1), 228), (scan("a", 1, step=-1), 206), (scan("a", 1, step=2**63 - 1), 206)],
)
def test_a_senseless_scan_is_refused(connect, request_, code):
    response = connect().ask(request_)
    assert response["scanStatus"] == ScanStatus.FAILURE
    assert first_condition(response["entries"]["nonsurrogateDiagnostics"]) == code


def sort(**changes):
    kind, fields = requests.sort(["default"], "default", [SortKey(4)], None)
    return kind, fields | {"sortSequence": [fields["sortSequence"][0] | changes]}


@pytest.mark.parametrize(
    ("changes", "code"),
    [
        ({"sortRelation": 3}, 214),
        ({"caseSensitivity": 2}, 215),
        ({"sortElement": ("databaseSpecific", [])}, 210),
        ({"sortElement": ("generic", ("elementSpec", {}))}, 207),
        ({"sortElement": ("generic", ("sortAttributes", {"id": "1.2.3", "list": []}))}, 207),
    ],
)
def test_a_sort_that_cannot_be_honoured_leaves_the_set_alone(connect, changes, code):
    wire = connect()
    wire.ask(search())
    response = wire.ask(sort(**changes))
    assert (response["sortStatus"], response["resultSetStatus"]) == (2, 3)
    assert first_condition(response["diagnostics"]) == code


def test_a_sort_gives_its_count_only_to_clients_that_know_of_it(connect):
    for options, count in (Option.SORT, None), (Option.SORT | Option.SORT_RESULT_COUNT, 26):
        wire = connect(options=options)
        wire.ask(search())
        assert wire.ask(sort()).get("resultCount") == count


def update(action, *numbers, **fields):
    supplied = [
        {
            "recordId": ("number", n),
            "correlationInfo": {"id": n},
            "record": octet_aligned("1.2.3", b"New"),
        }
        for n in numbers
    ]
    order = {"toKeep": {"action": action, "databaseName": "Default"}, "notToKeep": supplied}
    parameters = Codec(Update).wrap(UPDATE, ("esRequest", order))
    return "extendedServicesRequest", {
        "function": 1,
        "packageType": UPDATE,
        "taskSpecificParameters": parameters,
        "waitAction": 1,
        **fields,
    }


def test_the_task_package_reports_on_each_record(connect, backend):
    response = connect(idAuthentication=ADA).ask(update(1, 90, 1, 91, packageName="batch"))
    package = Codec(TaskPackage).unwrap(response["taskPackage"])
    report = Codec(Update).unwrap(package["taskSpecificParameters"])[1]["targetPart"]
    assert (package["packageName"], package["taskStatus"], report["updateStatus"]) == (
        b"batch",
        2,
        2,
    )
    outcomes = [
        (each["correlationInfo"]["id"], each["recordStatus"])
        for each in report["taskPackageRecords"]
    ]
    assert outcomes == [(90, 1), (1, 4), (91, 1)]
    assert first_condition(response["diagnostics"]) == 224
    assert len(backend.books) == 32


def test_no_task_package_comes_if_none_is_wanted(connect):
    response = connect(idAuthentication=ADA).ask(update(1, 90, waitAction=4))
    assert response["operationStatus"] == 1
    assert "taskPackage" not in response


@pytest.mark.parametrize(
    ("request_", "code"),
    [
        (update(4, 1), 1044),
        (update(1), 1008),
        (update(1, 90, function=2), 1040),
        (update(1, 90, packageType="1.2.840.10003.9.4"), 221),
    ],
)
def test_other_extended_services_are_refused(connect, backend, request_, code):
    response = connect(idAuthentication=ADA).ask(request_)
    assert (response["operationStatus"], first_condition(response["diagnostics"])) == (3, code)
    assert backend.calls == []


def test_a_resource_report_counts_what_the_session_used(connect):
    wire = connect()
    wire.ask(search())
    wire.ask(present(1, 4))
    report = Codec(ResourceReport1).unwrap(
        wire.ask(("resourceReportRequest", {}))["resourceReport"]
    )
    assert report["estimates"] == [{"type": 2, "value": 26}, {"type": 4, "value": 4}]
    assert report["message"].startswith(b"searches: 1, records: 4")
    second = wire.ask(("resourceReportRequest", {"prefResourceReportFormat": RESOURCE2}))
    assert (
        Codec(ResourceReport2).unwrap(second["resourceReport"])["estimates"][0]["value"]["value"]
        == 26
    )


def test_a_resource_report_tells_of_one_operation(connect, backend):
    def report(operation):
        return wire.ask(("resourceReportRequest", {"opId": operation, "referenceId": b"report"}))

    wire = connect(options=Option.CONCURRENT_OPERATIONS | Option.RESOURCE_REPORT)
    wire.ask(search(referenceId=b"found"))
    wire.ask(present(1, 4, referenceId=b"shown"))
    wire.send(search("slow", referenceId=b"slow", resultSetName=b"other"))
    for operation, message in (b"found", b"hits: 26, records: 0"), (b"shown", b"records: 4"):
        told = Codec(ResourceReport1).unwrap(report(operation)["resourceReport"])
        assert told["message"] == message
    assert [report(each)["resourceReportStatus"] for each in (b"never", b"slow")] == [6, 7]
    backend.release()
