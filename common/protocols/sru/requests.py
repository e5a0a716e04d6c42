"""From SRU's parameters to what is being asked, or to the diagnostic that says what is wrong."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from common.model.query import Query, SortKey, Term
from common.protocols.sru.bindings import SRU_2_0, VERSIONS, SruMessage
from common.protocols.sru.diagnostics import SruCondition, SruError
from common.query import cql, pqf
from common.query.syntax import QueryLimits
from common.records.forms import RecordSchema, find_schema
from common.runtime.settings.sections import LimitSettings

DEFAULT_SCHEMA = "marcxml"
DEFAULT_RECORDS = 10
DEFAULT_TERMS = 20
_MAX_RECORDS = 1_000  # a response is built whole, on the one event loop
_MAX_NUMBER = 2**31 - 1
_COMMON = {"operation", "version", "stylesheet", "extraRequestData", "httpAccept", "_"}
_PACKING = {"recordPacking", "recordXMLEscaping"}
_PARAMETERS = {
    "explain": _COMMON | _PACKING,
    "scan": _COMMON | {"scanClause", "queryType", "responsePosition", "maximumTerms"},
    "searchRetrieve": _COMMON
    | _PACKING
    | {"query", "queryType", "startRecord", "maximumRecords", "recordSchema"}
    | {"recordXPath", "resultSetTTL", "sortKeys", "renderedBy"},
}


@dataclass(frozen=True)
class SruExplain:
    escaping: str


@dataclass(frozen=True)
class SruSearch:
    query: Query
    sort: tuple[SortKey, ...]
    cache_key: tuple[str, ...]  # equal for requests that ask for the same result set
    start: int
    count: int
    schema: RecordSchema
    escaping: str
    ttl_seconds: int  # if the client wants to name the set later


@dataclass(frozen=True)
class SruScan:
    start: Term
    count: int
    position: int


def parse_request(
    message: SruMessage, limits: LimitSettings, own_schemas: Sequence[RecordSchema] = ()
) -> SruExplain | SruSearch | SruScan:
    """Raises `SruError`, or `DiagnosticError` for a query that does not parse."""
    given = message.parameters
    if given.get("version", SRU_2_0.number) not in VERSIONS:
        raise SruError(SruCondition.VERSION, SRU_2_0.number)
    if message.operation not in _PARAMETERS:
        raise SruError(SruCondition.OPERATION, message.operation)
    for name in given:
        if name not in _PARAMETERS[message.operation] and not name.startswith("x-"):
            raise SruError(SruCondition.PARAMETER, name)
    if "stylesheet" in given and not stylesheet(message):
        raise SruError(SruCondition.STYLESHEET, given["stylesheet"])
    if given.get("renderedBy", "client") != "client":
        raise SruError(SruCondition.PARAMETER_VALUE, "renderedBy")
    if message.operation == "explain":
        return SruExplain(_escaping(message))
    if message.operation == "scan":
        return _scan(message, limits)
    return _search(message, limits, own_schemas)


def max_records(limits: LimitSettings) -> int:
    return min(_MAX_RECORDS, limits.records_per_present)


def stylesheet(message: SruMessage) -> str | None:
    """Only a relative or web address: a `data:` one would run a stranger's script as this site."""
    address = message.parameters.get("stylesheet", "")
    return address if re.fullmatch(r"(https?://[\w.:-]+/)?[^:\s\x00-\x20]+", address) else None


def _search(
    message: SruMessage, limits: LimitSettings, own_schemas: Sequence[RecordSchema]
) -> SruSearch:
    given = message.parameters
    language, text = _query_text(message, "query", "x-pquery")
    if "recordXPath" in given:
        raise SruError(SruCondition.XPATH)
    schema = _schema(given.get("recordSchema", DEFAULT_SCHEMA), own_schemas)
    start = _number(message, "startRecord", 1, least=1)
    count = min(_number(message, "maximumRecords", DEFAULT_RECORDS), max_records(limits))
    bounds, keys = _bounds(limits), given.get("sortKeys", "")
    query, sort = cql.parse(text, bounds) if language == "cql" else (pqf.parse(text, bounds), ())
    if keys and sort:
        raise SruError(SruCondition.PARAMETER_VALUE, "sortKeys", why="the query has sortBy as well")
    return SruSearch(
        query,
        cql.parse_sort_keys(keys) if keys else sort,
        (language, text, keys),
        start,
        count,
        schema,
        _escaping(message),
        _number(message, "resultSetTTL", 0),
    )


def _scan(message: SruMessage, limits: LimitSettings) -> SruScan:
    language, text = _query_text(message, "scanClause", "x-pScanClause")
    count = _number(message, "maximumTerms", min(DEFAULT_TERMS, limits.scan_terms), least=1)
    if count > limits.scan_terms:
        raise SruError(SruCondition.TOO_MANY_TERMS, limits.scan_terms)
    position = _number(message, "responsePosition", 1, least=-_MAX_NUMBER)
    if not 0 <= position <= count + 1:
        raise SruError(SruCondition.RESPONSE_POSITION, position)
    start = (cql.parse_scan if language == "cql" else pqf.parse)(text, _bounds(limits))
    if not isinstance(start, Term):
        raise SruError(SruCondition.PARAMETER_VALUE, "x-pScanClause", why="it must be one term")
    return SruScan(start, count, position)


def _schema(name: str, own_schemas: Sequence[RecordSchema]) -> RecordSchema:
    own = (each for each in own_schemas if each.name.lower() == name.strip().lower())
    if schema := find_schema(name) or next(own, None):
        return schema
    raise SruError(SruCondition.SCHEMA, name)


def _query_text(message: SruMessage, name: str, name_for_pqf: str) -> tuple[str, str]:
    given = message.parameters
    if name_for_pqf in given:
        return "pqf", given[name_for_pqf]
    if (language := given.get("queryType", "cql")) not in ("cql", "pqf", "searchTerms"):
        raise SruError(SruCondition.QUERY_TYPE, language)
    if name not in given:
        raise SruError(SruCondition.PARAMETER_MISSING, name)
    if language == "searchTerms":
        return "cql", 'cql.serverChoice all "' + re.sub(r'["\\*?^]', r"\\\g<0>", given[name]) + '"'
    return language, given[name]


def _escaping(message: SruMessage) -> str:
    """SRU 2.0 renamed `recordPacking`, and gave the old name values that change nothing here."""
    packing = message.parameters.get("recordPacking", "xml").lower()
    if message.version == SRU_2_0 and packing in ("packed", "unpacked"):
        packing = "xml"
    escaping = message.parameters.get("recordXMLEscaping", packing).lower()
    for value in (packing, escaping):
        if value not in ("xml", "string"):
            raise SruError(SruCondition.PACKING, value)
    return escaping


def _number(message: SruMessage, name: str, default: int, least: int = 0) -> int:
    if name not in message.parameters:
        return default
    text = message.parameters[name].strip()
    if not re.fullmatch(r"[+-]?[0-9]{1,40}", text) or int(text) < least:
        raise SruError(SruCondition.PARAMETER_VALUE, name)
    return min(int(text), _MAX_NUMBER)


def _bounds(limits: LimitSettings) -> QueryLimits:
    return QueryLimits(depth=limits.query_depth, terms=limits.query_terms)
