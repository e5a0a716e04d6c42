import pytest

from common.asn1.codec import Codec, octet_aligned
from common.asn1.externals import TaskPackage, Update
from common.protocols.z3950.vocabulary import UPDATE
from tests.common.protocols.z3950.wire import first_condition

ADA = ("open", "ada/s3cret/é")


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


def test_an_update_in_which_every_record_fails_is_a_failure(connect):
    response = connect(idAuthentication=ADA).ask(update(1, 1, 2))
    package = Codec(TaskPackage).unwrap(response["taskPackage"])
    report = Codec(Update).unwrap(package["taskSpecificParameters"])[1]["targetPart"]
    assert (response["operationStatus"], report["updateStatus"]) == (3, 3)
    assert "otherInfo" not in response
