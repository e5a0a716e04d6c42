"""Responses that other servers send, and ours does not."""

import pytest

from common.asn1.ber import BerError
from common.asn1.codec import Codec, octet_aligned
from common.asn1.externals import TaskPackage, Update
from common.model.diagnostics import Condition, DiagnosticError
from common.model.oids import BIB1_DIAGNOSTICS, Syntax
from common.protocols.z3950.origin import responses
from common.protocols.z3950.vocabulary import TASK_PACKAGE, UPDATE

DIAGNOSTIC = {"diagnosticSetId": BIB1_DIAGNOSTICS, "condition": 114}
DIAG_REC = ("defaultFormat", DIAGNOSTIC)


def diagnostic_from(read, *arguments):
    with pytest.raises(DiagnosticError) as raised:
        read(*arguments, None)
    return raised.value.diagnostic


@pytest.mark.parametrize(
    "records", [("nonSurrogateDiagnostic", DIAGNOSTIC), ("multipleNonSurDiagnostics", [DIAG_REC])]
)
def test_a_successful_search_with_no_hits_and_a_diagnostic_is_a_failure(records):
    response = {"searchStatus": True, "resultCount": 0, "records": records}
    assert diagnostic_from(responses.search, response, "").code == 114


def test_a_failed_search_with_no_diagnostic_says_what_kind_of_set_was_made():
    response = {"searchStatus": False, "resultCount": 9, "resultSetStatus": 1}
    assert (
        diagnostic_from(responses.search, response, "").addinfo == "the server made only a subset"
    )


def test_more_records_than_a_present_asked_for_are_an_error():
    entry = {"record": ("retrievalRecord", octet_aligned(Syntax.MARC21, b"m"))}
    response = {"presentStatus": 0, "records": ("responseRecords", [entry] * 2)}
    with pytest.raises(BerError, match="2 records came for a Present of 1"):
        responses.present(response, 1, "", None)


@pytest.mark.parametrize(
    "entries",
    [{"nonsurrogateDiagnostics": [DIAG_REC]}, {"entries": [("surrogateDiagnostic", DIAG_REC)]}],
)
def test_a_diagnostic_among_a_scans_entries_fails_it_whatever_its_status(entries):
    assert diagnostic_from(responses.scan, {"scanStatus": 0, "entries": entries}, 1).code == 114


def test_scan_terms_that_are_not_strings_become_text():
    entries = [("termInfo", {"term": term}) for term in (("numeric", 1999), ("null", None))]
    result = responses.scan({"scanStatus": 0, "entries": {"entries": entries}}, 2, None)
    assert ([entry.display for entry in result.entries], result.position) == (["1999", ""], 2)


def test_a_failed_sort_or_delete_needs_no_diagnostic():
    assert diagnostic_from(responses.sort, {"sortStatus": 2}).code == Condition.UNSPECIFIED_ERROR
    failed_delete = {"deleteOperationStatus": 3}
    assert diagnostic_from(responses.delete, failed_delete, ["a"]).addinfo == "delete status 3"


def test_an_update_that_fails_only_in_its_task_package_is_a_failure():
    record = {"recordStatus": 4, "recordOrSurDiag": ("surrogateDiagnostics", [DIAG_REC])}
    parts = {
        "originPart": {"action": 1, "databaseName": "Default"},
        "targetPart": {"updateStatus": 3, "taskPackageRecords": [record]},
    }
    parameters = Codec(Update).wrap(UPDATE, ("taskPackage", parts))
    package = {"packageType": UPDATE, "taskStatus": 2, "taskSpecificParameters": parameters}
    response = {"operationStatus": 1, "taskPackage": Codec(TaskPackage).wrap(TASK_PACKAGE, package)}
    assert diagnostic_from(responses.update, response, "insert", None).code == 114
