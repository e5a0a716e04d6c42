"""The Resource report service: what the association, or one operation, has used."""

from common.asn1.codec import Codec, Fields
from common.asn1.externals import ResourceReport1, ResourceReport2
from common.model.diagnostics import Diagnostic
from common.protocols.z3950.target.association import Association
from common.protocols.z3950.vocabulary import RESOURCE1, RESOURCE2

SUCCESS, OTHER_FORMAT, UNABLE, NO_SUCH_OPERATION, STILL_ACTIVE = 0, 1, 2, 6, 7
ESTIMATE_TYPES = {"hits": 2, "records": 4}  # in the latest result set, and the latest response
_FIGURES = {"hits": "resultCount", "records": "numberOfRecordsReturned"}
COUNTED = ("searches", "records", "scans", "sorts", "updates")

_RESOURCE1 = Codec(ResourceReport1)
_RESOURCE2 = Codec(ResourceReport2)


async def report(association: Association, request: Fields) -> Fields:
    latest, totals = association.latest, {name: association.totals[name] for name in COUNTED}
    if "opId" in request:
        if (operation := hash(request["opId"])) not in association.operations:
            return {"resourceReportStatus": NO_SUCH_OPERATION}
        if (own := association.operations[operation]) is None:
            return {"resourceReportStatus": STILL_ACTIVE}
        latest = totals = own
    message = ", ".join(f"{name}: {value}" for name, value in totals.items())
    figures = [(ESTIMATE_TYPES[name], value) for name, value in latest.items()]
    wanted = request.get("prefResourceReportFormat", RESOURCE1)
    estimates: list[Fields]
    if wanted == RESOURCE2:
        estimates = [
            {"type": ("numeric", kind), "value": {"value": value, "unitUsed": {}}}
            for kind, value in figures
        ]
        external = _RESOURCE2.wrap(RESOURCE2, {"estimates": estimates, "message": message})
    else:
        estimates = [{"type": kind, "value": value} for kind, value in figures]
        external = _RESOURCE1.wrap(RESOURCE1, {"estimates": estimates, "message": message})
    status = SUCCESS if wanted in (RESOURCE1, RESOURCE2) else OTHER_FORMAT
    return {"resourceReportStatus": status, "resourceReport": external}


def figures_of(response: Fields) -> dict[str, int]:
    return {name: response[field] for name, field in _FIGURES.items() if field in response}


def report_refused(_association: Association, _request: Fields, _why: Diagnostic) -> Fields:
    return {"resourceReportStatus": UNABLE}
