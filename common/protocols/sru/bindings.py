"""SRU's versions and HTTP bindings: parameters from a GET, a POST or a SOAP message."""

import codecs
import re
from dataclasses import dataclass, field
from typing import NamedTuple
from urllib.parse import parse_qsl

from lxml import etree

from common.protocols.sru.diagnostics import SruCondition, SruError
from common.protocols.sru.markup import UnsafeXmlError, parse_xml

_SRW = "http://www.loc.gov/zing/srw/"
_OASIS = "http://docs.oasis-open.org/ns/search-ws/"


class SruVersion(NamedTuple):
    number: str
    namespace: str = _SRW
    scan_namespace: str = _SRW
    diagnostic_namespace: str = f"{_SRW}diagnostic/"
    escaping: str = "recordPacking"  # the parameter and element that say "xml" or "string"
    set_lifetime: str = "resultSetIdleTime"


SRU_1_2 = SruVersion("1.2")
SRU_2_0 = SruVersion(
    "2.0",
    f"{_OASIS}sruResponse",
    f"{_OASIS}scan",
    f"{_OASIS}diagnostic",
    "recordXMLEscaping",
    "resultSetTTL",
)
VERSIONS = {version.number: version for version in (SruVersion("1.1"), SRU_1_2, SRU_2_0)}


SOAP_1_1 = "http://schemas.xmlsoap.org/soap/envelope/"
SOAP_1_2 = "http://www.w3.org/2003/05/soap-envelope"
_ENVELOPES = (SOAP_1_1, SOAP_1_2, "http://www.w3.org/2001/06/soap-envelope")
_SOAP_TYPES = ("text/xml", "application/soap+xml", "application/xml")
_FORM_TYPES = ("application/x-www-form-urlencoded", "")
_SOAP_NAMES = {"pQuery": "x-pquery", "pScanClause": "x-pScanClause"}
_MAX_PARAMETERS = 100


class SoapFaultError(Exception):
    """The body is not a SOAP message."""


@dataclass
class SruMessage:
    """A request's parameters, and what they say about the form of any answer to it."""

    parameters: dict[str, str] = field(default_factory=dict)
    envelope: str | None = None  # SOAP's namespace, if that is how it came

    @property
    def operation(self) -> str:
        if given := self.parameters.get("operation"):
            return given
        if self.parameters.keys() & {"query", "x-pquery", "queryType"}:
            return "searchRetrieve"
        return "scan" if self.parameters.keys() & {"scanClause", "x-pScanClause"} else "explain"

    @property
    def version(self) -> SruVersion:
        """SRU 2.0 dropped both `version` and `operation`, so either one marks an older client."""
        given = self.parameters.get("version")
        if given is None:
            return SRU_1_2 if "operation" in self.parameters else SRU_2_0
        return VERSIONS.get(given, SRU_1_2 if given < "2" else SRU_2_0)

    def add(self, name: str, value: str) -> None:
        if not value.strip():  # as a form's empty box
            return
        if self.parameters.setdefault(name, value) != value:
            raise SruError(SruCondition.PARAMETER_VALUE, name, why="it is given twice")

    def read_url(self, encoded: bytes, charset: str | None = None) -> None:
        try:
            pairs = parse_qsl(
                encoded.decode("latin-1"), encoding="latin-1", max_num_fields=_MAX_PARAMETERS
            )
        except ValueError:
            raise SruError(SruCondition.PARAMETER, why="there are too many") from None
        for name, value in pairs:
            self.add(name, _text(value.encode("latin-1"), charset))

    def read_body(self, content_type: str, body: bytes) -> None:
        media_type = content_type.partition(";")[0].strip().lower()
        if media_type in _SOAP_TYPES:
            is_undeclared = re.match(rb"\s*<[^?]", body)
            charset = _charset(content_type) if is_undeclared else None
            self._read_soap(_text(body, charset).encode() if charset else body)
        elif media_type in _FORM_TYPES:
            self.read_url(body.rstrip(b"\r\n"), _charset(content_type))
        else:
            raise SruError(SruCondition.PARAMETER_VALUE, "Content-Type", status=415)

    def _read_soap(self, body: bytes) -> None:
        try:
            root = parse_xml(body)
        except UnsafeXmlError as error:
            raise SoapFaultError(str(error)) from None
        envelope = next((each for each in _ENVELOPES if root.tag == f"{{{each}}}Envelope"), None)
        request = root.find(f"{{{envelope}}}Body/*")
        if envelope is None or request is None:
            raise SoapFaultError("expected a SOAP Envelope with a request in its Body")
        self.envelope = envelope
        self.parameters["operation"] = _local_name(request).removesuffix("Request")
        for child in request.iterchildren("*"):
            name = _local_name(child)
            if name != "extraRequestData":
                self.add(_SOAP_NAMES.get(name, name), "".join(child.itertext()).strip())
        if "docs.oasis-open.org" in str(request.tag):
            self.parameters.setdefault("version", SRU_2_0.number)


def _local_name(element: etree._Element) -> str:
    return str(element.tag).rpartition("}")[2]


def _charset(content_type: str) -> str | None:
    if not (found := re.search(r'charset="?([\w-]{1,40})', content_type, re.I | re.A)):
        return None
    try:
        b"a".decode(found[1], "ignore")  # also refuses codecs that are not character sets
        return codecs.lookup(found[1]).name
    except (LookupError, ValueError):
        raise SruError(SruCondition.PARAMETER_VALUE, "charset", status=415) from None


def _text(data: bytes, charset: str | None) -> str:
    try:
        return data.decode(charset or "utf-8").encode().decode()  # no lone surrogates
    except ValueError:
        return data.decode("latin-1")
