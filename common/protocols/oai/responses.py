"""The XML of OAI-PMH's responses."""

import re
from collections.abc import Mapping
from datetime import UTC, datetime

from common.marc.markup import element, escape, node, parent
from common.model.history import HistoryEntry, HistoryRecord, RecordKey
from common.protocols.oai.formats import METADATA_FORMATS, XSI
from common.protocols.oai.identifiers import IdentifierScheme
from common.protocols.oai.requests import OaiCondition, OaiRequestError
from common.runtime.settings.sections import Settings

_OAI = "http://www.openarchives.org/OAI/2.0/"
_ILLEGAL_REQUESTS = (OaiCondition.BAD_VERB, OaiCondition.BAD_ARGUMENT)
_URI = re.compile(
    r"[a-z][a-z\d+.-]*:(//[\w.-]+/|(?!//))([\w.!~*'();/?:@&=+$,-]|%[\da-f]{2})+", re.I | re.A
)


def document(base_url: str, now: int, arguments: Mapping[str, str], content: str) -> bytes:
    """A whole response, which repeats the request's arguments."""
    echoed = dict(arguments)
    if not _URI.fullmatch(echoed.get("identifier", "")):  # the schema allows only a URI here
        echoed.pop("identifier", None)
    root = node(
        "OAI-PMH",
        element("responseDate", _utc(now)),
        element("request", base_url, **echoed),
        content,
        **_schema_attributes(_OAI, f"{_OAI}OAI-PMH.xsd"),
    )
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{root}\n'.encode()


def error_document(
    base_url: str, now: int, arguments: Mapping[str, str], error: OaiRequestError
) -> bytes:
    """A whole response. The standard forbids repeating the arguments of an illegal request."""
    echoed = {} if error.condition in _ILLEGAL_REQUESTS else arguments
    return document(base_url, now, echoed, element("error", str(error), code=error.condition))


def identity(base_url: str, settings: Settings, scheme: IdentifierScheme, earliest: int) -> str:
    """The content of Identify."""
    description = node(
        "oai-identifier",
        element("scheme", "oai"),
        element("repositoryIdentifier", scheme.repository),
        element("delimiter", ":"),
        element("sampleIdentifier", scheme.identifier(RecordKey("12345", ""))),
        **_schema_attributes(f"{_OAI}oai-identifier", f"{_OAI}oai-identifier.xsd"),
    )
    facts = {
        "repositoryName": f"{settings.server.name}: {scheme.database}",
        "baseURL": base_url,
        "protocolVersion": "2.0",
        "adminEmail": settings.oai.admin_email or f"postmaster@{scheme.repository}",
        "earliestDatestamp": _utc(earliest),
        "deletedRecord": "persistent",
        "granularity": "YYYY-MM-DDThh:mm:ssZ",
        "compression": "gzip",
    }
    return "".join(element(*fact) for fact in facts.items()) + node("description", description)


def metadata_formats() -> str:
    """The content of ListMetadataFormats."""
    return "".join(
        node(
            "metadataFormat",
            element("metadataPrefix", prefix),
            element("schema", metadata_format.schema),
            element("metadataNamespace", metadata_format.namespace),
        )
        for prefix, metadata_format in METADATA_FORMATS.items()
    )


def header(scheme: IdentifierScheme, entry: HistoryEntry) -> str:
    return node(
        "header",
        element("identifier", scheme.identifier(entry.key)),
        element("datestamp", _utc(entry.datestamp)),
        status="deleted" if entry.deleted else "",
    )


def record(scheme: IdentifierScheme, found: HistoryRecord) -> str:
    return node("record", header(scheme, found.entry), parent("metadata", found.metadata))


def omission(scheme: IdentifierScheme, entry: HistoryEntry) -> str:
    """A comment in place of a record that cannot be built, which the standard has no way to say."""
    identifier = scheme.identifier(entry.key).replace("--", "-%2D")  # illegal in a comment
    return f"<!-- {identifier} cannot be given in this format -->"


def resumption_token(token: str, cursor: int, list_size: int) -> str:
    """The element, which has an empty token at the end of a list."""
    return node(
        "resumptionToken", escape(token), completeListSize=str(list_size), cursor=str(cursor)
    )


def _schema_attributes(namespace: str, schema: str) -> dict[str, str]:
    return {"xmlns": namespace, "xmlns:xsi": XSI, "xsi:schemaLocation": f"{namespace} {schema}"}


def _utc(seconds: int) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
