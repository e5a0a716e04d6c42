from common.asn1.codec import Codec
from common.asn1.externals import ResourceReport1, ResourceReport2
from common.protocols.z3950.target.report import (
    MAX_REPORTED_OPERATIONS,
    NO_SUCH_OPERATION,
    SUCCESS,
    ResourceUsage,
)
from common.protocols.z3950.vocabulary import RESOURCE2, Option
from tests.common.protocols.z3950.wire import present, search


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


def test_a_resource_report_describes_one_operation(connect, backend):
    def report(operation):
        return wire.ask(("resourceReportRequest", {"opId": operation, "referenceId": b"report"}))

    wire = connect(options=Option.CONCURRENT_OPERATIONS | Option.RESOURCE_REPORT)
    wire.ask(search(referenceId=b"found"))
    wire.ask(present(1, 4, referenceId=b"shown"))
    wire.send(search("slow", referenceId=b"slow", resultSetName=b"other"))
    for operation, message in (b"found", b"hits: 26, records: 0"), (b"shown", b"records: 4"):
        decoded = Codec(ResourceReport1).unwrap(report(operation)["resourceReport"])
        assert decoded["message"] == message
    assert [report(each)["resourceReportStatus"] for each in (b"never", b"slow")] == [6, 7]
    backend.release()


def test_the_operation_that_was_least_recently_noted_is_forgotten_first():
    usage = ResourceUsage()
    for number in [*range(MAX_REPORTED_OPERATIONS), 0, MAX_REPORTED_OPERATIONS]:
        usage.finish_operation(b"%d" % number, {"resultCount": number})
    statuses = [usage.report({"opId": name})["resourceReportStatus"] for name in (b"0", b"1", b"2")]
    assert statuses == [SUCCESS, NO_SUCH_OPERATION, SUCCESS]
