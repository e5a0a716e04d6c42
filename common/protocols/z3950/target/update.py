"""Extended Services, of which Update is the one on offer. It is always done before the answer."""

from typing import cast

from common.asn1.codec import Codec, Fields
from common.asn1.externals import TaskPackage, Update
from common.model.diagnostics import Condition, Diagnostic, DiagnosticError
from common.model.retrieval import UpdateAction, UpdateResult
from common.protocols.z3950.charsets import write_text
from common.protocols.z3950.records import read_external
from common.protocols.z3950.target.association import Association
from common.protocols.z3950.vocabulary import (
    CREATE,
    NO_RECORD,
    TASK_PACKAGE,
    UPDATE_ACTIONS,
    UPDATE_EDITIONS,
    TaskStatus,
)

NO_PACKAGE_WANTED = 4
TASK_COMPLETE = 2
RECORD_DONE, RECORD_FAILED = 1, 4

_UPDATE = Codec(Update)
_TASK_PACKAGE = Codec(TaskPackage)
_ACTIONS = {number: cast(UpdateAction, action) for action, number in UPDATE_ACTIONS.items()}


async def update(association: Association, request: Fields) -> Fields:
    order, supplied = _parameters(request)
    if order["action"] not in _ACTIONS:
        raise DiagnosticError(Condition.EXTENDED_SERVICE_INVALID_ACTION, order["action"])
    # All are read before any is applied, so a malformed request changes nothing.
    changes = [_change(association, each) for each in supplied]
    database, action = association.text(order["databaseName"]), _ACTIONS[order["action"]]
    outcomes: list[UpdateResult | Diagnostic] = []
    for record, identifier in changes:
        try:
            outcomes.append(await association.session.update(database, action, record, identifier))
            association.totals["updates"] += 1
        except DiagnosticError as refusal:
            outcomes.append(refusal.diagnostic)

    failures = [each for each in outcomes if isinstance(each, Diagnostic)]
    none_done = len(failures) == len(outcomes)
    response: Fields = {"operationStatus": TaskStatus.FAILURE if none_done else TaskStatus.DONE}
    if failures:
        response["diagnostics"] = association.diag_recs(*failures)
    if request["waitAction"] != NO_PACKAGE_WANTED:
        status = TaskStatus.FAILURE if none_done else TaskStatus.PARTLY_DONE
        report = {
            "updateStatus": status if failures else TaskStatus.DONE,
            "taskPackageRecords": [
                _record_report(association, *pair) for pair in zip(supplied, outcomes, strict=True)
            ],
        }
        response["taskPackage"] = _task_package(request, order, report, outcomes[0])
    if association.version >= 3 and not none_done:
        # The task package has no place to say what became of a record.
        notes = (
            f"{each.outcome} {each.control_number}"
            for each in outcomes
            if isinstance(each, UpdateResult)
        )
        charset = association.negotiated.charset
        response["otherInfo"] = [
            {"information": ("characterInfo", write_text(note, charset))} for note in notes
        ]
    return response


def update_refused(association: Association, _: Fields, diagnostic: Diagnostic) -> Fields:
    return {"operationStatus": TaskStatus.FAILURE, "diagnostics": association.diag_recs(diagnostic)}


def _parameters(request: Fields) -> tuple[Fields, list[Fields]]:
    if request["packageType"] not in UPDATE_EDITIONS:
        raise DiagnosticError(Condition.EXTENDED_SERVICE_TYPE_NOT_SUPPORTED, request["packageType"])
    if request["function"] != CREATE:
        raise DiagnosticError(Condition.EXTENDED_SERVICE_INVALID_FUNCTION, request["function"])
    if "taskSpecificParameters" not in request:
        raise DiagnosticError(
            Condition.EXTENDED_SERVICE_MISSING_PARAMETER, "taskSpecificParameters"
        )
    external = request["taskSpecificParameters"]
    if external.get("directReference", request["packageType"]) not in UPDATE_EDITIONS:
        raise DiagnosticError(
            Condition.EXTENDED_SERVICE_INVALID_PARAMETERS_OID, external["directReference"]
        )
    kind, parameters = _UPDATE.unwrap(external)
    if kind != "esRequest" or not parameters["notToKeep"]:
        raise DiagnosticError(Condition.EXTENDED_SERVICE_MISSING_PARAMETER, "suppliedRecords")
    return parameters["toKeep"], parameters["notToKeep"]


def _change(association: Association, supplied: Fields) -> tuple[bytes, str | None]:
    _, record = read_external(supplied["record"])
    kind, identifier = supplied.get("recordId", ("opaque", b""))
    text = str(identifier) if kind == "number" else association.text(identifier)
    return b"" if record == NO_RECORD else record, text or None


def _record_report(
    association: Association, supplied: Fields, outcome: UpdateResult | Diagnostic
) -> Fields:
    report: Fields = {"recordStatus": RECORD_DONE}
    if isinstance(outcome, Diagnostic):
        report["recordStatus"] = RECORD_FAILED
        report["recordOrSurDiag"] = ("surrogateDiagnostics", association.diag_recs(outcome))
    if "correlationInfo" in supplied:
        report["correlationInfo"] = supplied["correlationInfo"]
    return report


def _task_package(
    request: Fields, order: Fields, report: Fields, first: UpdateResult | Diagnostic
) -> Fields:
    edition = request["packageType"]
    package: Fields = {
        key: request[key]
        for key in ("packageType", "packageName", "userId", "description")
        if key in request
    }
    if isinstance(first, UpdateResult):
        package["targetReference"] = first.control_number
    package["taskStatus"] = TASK_COMPLETE
    package["taskSpecificParameters"] = _UPDATE.wrap(
        edition, ("taskPackage", {"originPart": order, "targetPart": report})
    )
    return _TASK_PACKAGE.wrap(TASK_PACKAGE, package)
