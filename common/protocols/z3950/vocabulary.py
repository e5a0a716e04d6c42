"""The standard's named numbers and object identifiers, and the APDU helpers of both ends."""

from collections.abc import Iterator
from enum import IntEnum, IntFlag
from functools import cache

from common.asn1.apdu import PDU
from common.asn1.codec import Codec, Fields
from common.asn1.shared import OtherInformation
from common.model.oids import Z3950
from common.model.retrieval import UpdateAction

USER_INFO_CODEC = Codec(OtherInformation)
APDU = Codec(PDU)

VERSION_BITS = {2: 0b011, 3: 0b111}  # version 1 is the same protocol as version 2

DIAG1 = f"{Z3950}.4.2"
TASK_PACKAGE = f"{Z3950}.5.106"
RESOURCE1 = f"{Z3950}.7.1"
RESOURCE2 = f"{Z3950}.7.2"
UPDATE = f"{Z3950}.9.5.1.1"
UPDATE_EDITIONS = (f"{Z3950}.9.5", f"{Z3950}.9.5.1", UPDATE)
USER_INFO1 = f"{Z3950}.10.3"

# The standard calls 5 "special update".
UPDATE_ACTIONS: dict[UpdateAction, int] = {"insert": 1, "replace": 2, "delete": 3, "upsert": 5}
NO_RECORD = b"void"  # ZOOM's placeholder record, when a deletion gives only an identifier


class Option(IntFlag):
    """The bits of Init's options that we support."""

    SEARCH = 1 << 0
    PRESENT = 1 << 1
    DELETE = 1 << 2
    RESOURCE_REPORT = 1 << 3
    TRIGGER_RESOURCE_CONTROL = 1 << 4
    SCAN = 1 << 7
    SORT = 1 << 8
    EXTENDED_SERVICES = 1 << 10
    CONCURRENT_OPERATIONS = 1 << 13
    NAMED_RESULT_SETS = 1 << 14
    SORT_RESULT_COUNT = 1 << 16
    NEGOTIATION = 1 << 17
    STRING_SCHEMA = 1 << 21


ALL_OPTIONS = Option(sum(Option))


class CloseReason(IntEnum):
    """Why an association is closed."""

    FINISHED = 0
    SHUTDOWN = 1
    SYSTEM_PROBLEM = 2
    COST_LIMIT = 3
    RESOURCES = 4
    SECURITY_VIOLATION = 5
    PROTOCOL_ERROR = 6
    LACK_OF_ACTIVITY = 7
    PEER_ABORT = 8
    UNSPECIFIED = 9


class PresentStatus(IntEnum):
    """Whether a response has all the records that were asked for, and if not, why."""

    SUCCESS = 0
    MESSAGE_FULL = 2
    TARGET_RESOURCES = 4
    FAILURE = 5


class ScanStatus(IntEnum):
    """Whether a Scan response has all the terms that were asked for, and if not, why."""

    SUCCESS = 0
    MESSAGE_FULL = 2
    LIST_ENDED = 5
    FAILURE = 6


class SortStatus(IntEnum):
    """The outcome of a Sort."""

    SUCCESS = 0
    PARTIAL = 1  # some records had no value for a key
    FAILURE = 2


class DeleteStatus(IntEnum):
    """The outcome of a Delete, for one result set or for the whole request."""

    SUCCESS = 0
    DID_NOT_EXIST = 1
    PREVIOUSLY_DELETED = 2
    SYSTEM_PROBLEM = 3
    NOT_ALL_DELETED = 9


class TaskStatus(IntEnum):
    """The outcome of an extended service's operation, or of an update within it."""

    DONE = 1
    PARTLY_DONE = 2  # of an operation: accepted, to be done later
    FAILURE = 3


class DeleteFunction(IntEnum):
    """Whether a Delete lists its result sets or means all of them."""

    LIST = 0
    ALL = 1


CANCEL = 3  # Trigger resource control's action
CREATE = 1  # an extended service's function


@cache
def implementation_fields() -> Fields:
    """How this software names itself in an Init."""
    from importlib import metadata  # slow to import

    try:
        release = {"implementationVersion": metadata.version("amicus-search")}
    except metadata.PackageNotFoundError:
        release = {}
    return {"implementationName": "amicus", **release}


def may_begin_apdu(octet: int) -> bool:
    """Whether this is the first octet of a constructed, context-specific tag, as every APDU has."""
    return octet >> 5 == 0b101


def close_apdu(reason: CloseReason, message: str = "", reference: bytes | None = None) -> bytes:
    """An encoded Close."""
    fields: Fields = {"closeReason": reason}
    if message:
        fields["diagnosticInformation"] = message
    if reference is not None:
        fields["referenceId"] = reference
    return APDU.encode(("close", fields))


def init_externals(init: Fields) -> Iterator[Fields]:
    """Every EXTERNAL in an Init's other information, wherever its version puts that."""
    units = init.get("otherInfo", [])
    user_information = init.get("userInformationField")
    if user_information and user_information.get("directReference") == USER_INFO1:
        units = units + USER_INFO_CODEC.unwrap(user_information)
    elif user_information:
        yield user_information
    for unit in units:
        kind, information = unit["information"]
        if kind == "externallyDefinedInfo":
            yield information
