"""The Scan service."""

from common.asn1.apdu import Entry
from common.asn1.codec import Codec, Fields
from common.model.diagnostics import Condition, Diagnostic, DiagnosticError
from common.model.oids import BIB1
from common.model.retrieval import ScanEntry
from common.protocols.z3950.charsets import write_text
from common.protocols.z3950.rpn import read_operand
from common.protocols.z3950.target.association import Association
from common.protocols.z3950.vocabulary import ScanStatus

MAX_STEP = 2**48  # past any list, and safe to add to

_ENTRY = Codec(Entry)


async def scan(association: Association, request: Fields) -> Fields:
    databases = [association.text(name) for name in request["databaseNames"]]
    charset = association.term_charset(databases)
    operand = request["termListAndStartPoint"]
    start = read_operand(operand, request.get("attributeSet", BIB1), charset)
    count, step = request["numberOfTermsRequested"], request.get("stepSize", 0)
    if count < 0:
        raise DiagnosticError(Condition.MALFORMED_SCAN, f"{count} terms")
    if not 0 <= step <= MAX_STEP:
        raise DiagnosticError(Condition.STEP_SIZE_NOT_SUPPORTED_FOR_SCAN, step)
    position = request.get("preferredPositionInResponse", 1)
    scanned = await association.session.scan(databases, start, count, position, step)
    association.totals["scans"] += 1

    status = ScanStatus.SUCCESS if len(scanned.entries) >= count else ScanStatus.LIST_ENDED
    entries = [
        _ENTRY.encode(("termInfo", _term_info(entry, operand["attributes"], charset)))
        for entry in scanned.entries
    ]
    position, excess = scanned.position, sum(map(len, entries)) - association.preferred_size
    while excess > 0 and len(entries) > 1:  # the terms farthest from the start point give way
        status = ScanStatus.MESSAGE_FULL
        if position - 1 > len(entries) - position:
            excess, position = excess - len(entries.pop(0)), position - 1
        else:
            excess -= len(entries.pop())
    response: Fields = {
        "stepSize": step,
        "scanStatus": status,
        "numberOfEntriesReturned": len(entries),
        "positionOfTerm": position,
    }
    if entries:
        response["entries"] = {"entries": b"".join(entries)}
    return response


def _term_info(entry: ScanEntry, attributes: list[Fields], charset: str | None) -> Fields:
    info: Fields = {
        "term": ("general", write_text(entry.term, charset)),
        "displayTerm": write_text(entry.display, charset),
    }
    if entry.count is not None:
        info["globalOccurrences"] = entry.count
    if entry.see:
        info["alternativeTerm"] = [
            {"attributes": attributes, "term": ("general", write_text(heading, charset))}
            for heading in entry.see
        ]
    return info


def scan_refused(association: Association, _: Fields, diagnostic: Diagnostic) -> Fields:
    return {
        "scanStatus": ScanStatus.FAILURE,
        "numberOfEntriesReturned": 0,
        "entries": {"nonsurrogateDiagnostics": association.diag_recs(diagnostic)},
    }
