"""The Resource report service: what an association, or one of its operations, has used."""

from collections import Counter

from cachetools import FIFOCache

from common.asn1.codec import Codec, Fields
from common.asn1.externals import ResourceReport1, ResourceReport2
from common.protocols.z3950.vocabulary import RESOURCE1, RESOURCE2

MAX_REPORTED_OPERATIONS = 64

# Values of resourceReportStatus
SUCCESS, OTHER_FORMAT, UNABLE, NO_SUCH_OPERATION, STILL_ACTIVE = 0, 1, 2, 6, 7

_TOTALS = ("searches", "records", "scans", "sorts", "updates")
_ESTIMATE_TYPES = {"hits": 2, "records": 4}  # the standard's numbers for these estimates
_RESPONSE_FIELDS = {"hits": "resultCount", "records": "numberOfRecordsReturned"}

_RESOURCE1 = Codec(ResourceReport1)
_RESOURCE2 = Codec(ResourceReport2)


class ResourceUsage:
    """The counts from which one association's resource reports are made."""

    def __init__(self) -> None:
        self.totals: Counter[str] = Counter()
        self.latest: dict[str, int] = {}  # the latest search's hits, and response's records
        # Each recent operation's counts, or None while it is active. The key is a hash of its
        # reference id, since the client chooses how long that is.
        self._operations: FIFOCache[int, dict[str, int] | None] = FIFOCache(MAX_REPORTED_OPERATIONS)

    def start_operation(self, reference: bytes) -> None:
        self._operations[hash(reference)] = None

    def finish_operation(self, reference: bytes, response: Fields) -> None:
        self._operations[hash(reference)] = {
            name: response[field] for name, field in _RESPONSE_FIELDS.items() if field in response
        }

    def report(self, request: Fields) -> Fields:
        """The response to a Resource report request."""
        latest, totals = self.latest, {name: self.totals[name] for name in _TOTALS}
        if "opId" in request:
            if (operation := hash(request["opId"])) not in self._operations:
                return {"resourceReportStatus": NO_SUCH_OPERATION}
            if (counts := self._operations[operation]) is None:
                return {"resourceReportStatus": STILL_ACTIVE}
            latest = totals = counts
        message = ", ".join(f"{name}: {value}" for name, value in totals.items())
        estimates = {_ESTIMATE_TYPES[name]: value for name, value in latest.items()}
        preferred = request.get("prefResourceReportFormat", RESOURCE1)
        write = _write_resource2 if preferred == RESOURCE2 else _write_resource1
        status = SUCCESS if preferred in (RESOURCE1, RESOURCE2) else OTHER_FORMAT
        return {"resourceReportStatus": status, "resourceReport": write(estimates, message)}


def _write_resource1(estimates: dict[int, int], message: str) -> Fields:
    listed = [{"type": kind, "value": value} for kind, value in estimates.items()]
    return _RESOURCE1.wrap(RESOURCE1, {"estimates": listed, "message": message})


def _write_resource2(estimates: dict[int, int], message: str) -> Fields:
    listed = [
        {"type": ("numeric", kind), "value": {"value": value, "unitUsed": {}}}
        for kind, value in estimates.items()
    ]
    return _RESOURCE2.wrap(RESOURCE2, {"estimates": listed, "message": message})
