"""The Explain record, in ZeeRex, from what the backend describes and from CQL's tables."""

from collections.abc import Sequence
from typing import NamedTuple

from common.marc.markup import node
from common.model.query import AttributeType
from common.model.retrieval import Database, IndexDescription, ServerDescription
from common.protocols.sru.markup import text_element
from common.protocols.sru.requests import DEFAULT_RECORDS, DEFAULT_SCHEMA, max_records
from common.query.cql.clauses import MODIFIERS, RELATIONS
from common.query.cql.context_sets import IDENTIFIERS, INDEXES, LOCAL
from common.records.forms import SCHEMAS, RecordSchema
from common.runtime.settings.sections import Settings

ZEEREX = "http://explain.z3950.org/dtd/2.0/"


class ZeerexServerInfo(NamedTuple):
    """Where the client found this database."""

    scheme: str
    host: str
    port: int
    path: str


def match_databases(description: ServerDescription, name: str) -> list[Database]:
    return [each for each in description.databases if each.name.casefold() == name.casefold()]


def explain_record(
    description: ServerDescription,
    databases: Sequence[Database],
    place: ZeerexServerInfo,
    version: str,
    settings: Settings,
    own_schemas: Sequence[RecordSchema] = (),
) -> str:
    record_type = databases[0].record_type
    server = (
        text_element("host", place.host)
        + text_element("port", place.port)
        + text_element("database", place.path)
    )
    title = f"{settings.server.name}: {', '.join(each.name for each in databases)}"
    about = text_element("title", title, lang="en", primary="true") + text_element(
        "description", f"{record_type.capitalize()} records", lang="en", primary="true"
    )
    schemas = (
        node("schema", text_element("title", each.title), identifier=each.uri, name=each.name)
        for each in (*SCHEMAS, *own_schemas)
    )
    indexes = [index for index in description.indexes if index.record_type == record_type]
    serving = {"version": version, "transport": place.scheme, "method": "GET POST SOAP"}
    return node(
        "explain",
        node("serverInfo", server, protocol="SRU", **serving)
        + node("databaseInfo", about)
        + node("indexInfo", _index_info(indexes))
        + node("schemaInfo", "".join(schemas))
        + node("configInfo", _config_info(settings)),
        xmlns=ZEEREX,
    )


def _index_info(indexes: Sequence[IndexDescription]) -> str:
    sets = (
        text_element("set", "", name=name, identifier=IDENTIFIERS[name])
        for name in sorted(IDENTIFIERS)
    )
    return "".join([*sets, *map(_index, indexes)])


def _index(index: IndexDescription) -> str:
    names = [
        (each.context_set, each.name)
        for each in INDEXES
        if (use := each.attributes.get(AttributeType.USE)) in index.uses
        or str(use).lower() == index.name
    ]
    maps = (
        node("map", text_element("name", name, set=owner))
        for owner, name in [*names, (LOCAL, index.name)]
    )
    can = {"search": True, "scan": index.scannable, "sort": index.sortable}
    content = text_element("title", index.label, lang="en") + "".join(maps)
    return node("index", content, **{name: str(able).lower() for name, able in can.items()})


def _config_info(settings: Settings) -> str:
    entries = [
        ("default", "numberOfRecords", DEFAULT_RECORDS),
        ("default", "contextSet", "dc"),
        ("default", "index", "cql.serverChoice"),
        ("default", "relation", "="),
        ("default", "retrieveSchema", DEFAULT_SCHEMA),
        ("setting", "maximumRecords", max_records(settings.limits)),
        ("setting", "maximumTerms", settings.limits.scan_terms),
        *(("supports", "relation", name) for name in RELATIONS),
        *(("supports", "relationModifier", name) for name in MODIFIERS),
        *(("supports", "maskingCharacter", mask) for mask in "*?"),
        *(
            ("supports", feature, "")
            for feature in ("anchoring", "proximity", "sort", "resultSets")
        ),
    ]
    return "".join(text_element(kind, value, type=name) for kind, name, value in entries)
