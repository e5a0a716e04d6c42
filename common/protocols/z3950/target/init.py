"""The Init service: versions, options, sizes, character sets and who the client is."""

from common.asn1.codec import Fields
from common.model.diagnostics import Condition, Diagnostic, DiagnosticError
from common.model.session import ClientIdentity
from common.protocols.z3950 import charsets
from common.protocols.z3950.charsets import read_text
from common.protocols.z3950.records import write_init_diagnostic
from common.protocols.z3950.target.association import Association
from common.protocols.z3950.vocabulary import (
    ALL_OPTIONS,
    VERSION_BITS,
    Option,
    implementation_fields,
)

MAX_CREDENTIAL_BYTES = 1_024
MAX_SOFTWARE_NAME_LENGTH = 200

# The options on offer in each version.
_OFFERED = {3: int(ALL_OPTIONS), 2: int(ALL_OPTIONS ^ Option.CONCURRENT_OPERATIONS)}


async def init(association: Association, request: Fields) -> Fields:
    response = _agree_parameters(association, request)
    if not request["protocolVersion"] & VERSION_BITS[3]:
        raise DiagnosticError(Condition.PERMANENT_SYSTEM_ERROR, "only versions 2 and 3 are spoken")
    association.negotiated, other_info = charsets.answer_proposal(request)
    if other_info:
        response["otherInfo"] = other_info
    user, password = _read_credentials(request)
    software = read_text(request.get("implementationName", b""))[:MAX_SOFTWARE_NAME_LENGTH]
    association.attach(
        await association.backend.open(
            ClientIdentity(association.address, user, password, software)
        )
    )
    return response | {"result": True}


def refuse_init(association: Association, request: Fields, diagnostic: Diagnostic) -> Fields:
    association.negotiated = charsets.Negotiated()
    explanation = write_init_diagnostic(association.write_diagnostic(diagnostic))
    return _agree_parameters(association, request) | {
        "result": False,
        "userInformationField": explanation,
    }


def _agree_parameters(association: Association, request: Fields) -> Fields:
    """Settle the version, options and sizes, and return the response's fields for them."""
    association.version = 3 if request["protocolVersion"] & 0b100 else 2
    association.options = request["options"] & _OFFERED[association.version]
    limit = association.limits.message_bytes
    # By the implementors' agreement, a size of zero leaves the choice to the target.
    preferred, exceptional = (
        size if 0 < size < limit else limit
        for size in (request["preferredMessageSize"], request["exceptionalRecordSize"])
    )
    association.preferred_size = min(preferred, exceptional)
    association.exceptional_size = exceptional
    return {
        "protocolVersion": VERSION_BITS[association.version],
        "options": association.options,
        "preferredMessageSize": association.preferred_size,
        "exceptionalRecordSize": association.exceptional_size,
        **implementation_fields(),
    }


def _read_credentials(request: Fields) -> tuple[str | None, str | None]:
    """The user and password, or Nones for an anonymous client. Raises `DiagnosticError`."""
    match request.get("idAuthentication"):
        case "open", text:
            user, _, password = text.partition(b"/")
        case "idPass", fields:
            user, password = fields.get("userId", b""), fields.get("password", b"")
        case "other", _:
            raise DiagnosticError(Condition.BAD_USER_ID_OR_PASSWORD, "send user/password or idPass")
        case _:
            user = password = b""
    if max(len(user), len(password)) > MAX_CREDENTIAL_BYTES:
        raise DiagnosticError(
            Condition.BAD_USER_ID_OR_PASSWORD, f"longer than {MAX_CREDENTIAL_BYTES} bytes"
        )
    return (read_text(user), read_text(password)) if user else (None, None)
