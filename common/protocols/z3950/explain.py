"""Explain records, to and from a server's description."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from common.asn1.codec import Chosen, Codec, Fields
from common.asn1.explain import ExplainRecord
from common.model.oids import BIB1, BIB1_DIAGNOSTICS, EXP1, Syntax
from common.model.query import AttributeType
from common.model.retrieval import Database, IndexDescription, RecordType, ServerDescription
from common.protocols.z3950.charsets import read_text

EXPLAIN_DATABASE = "IR-Explain-1"
EXPLAIN = Codec(ExplainRecord)
INDEXED, FILTER = 0, 3  # a term list's search cost

# The categories that `read_description` reads.
DESCRIPTION_CATEGORIES = ("DatabaseInfo", "AttributeDetails", "TermListInfo", "SortDetails")

_Value = int | str
_Combination = dict[int, list[_Value]]  # the values of each attribute type

_EXPLAIN_DATABASE_INFO: Fields = {
    "name": EXPLAIN_DATABASE,
    "explainDatabase": None,
    "userFee": False,
    "available": True,
}
_RPN_CAPABILITIES = {
    "operators": [0, 1, 2, 3],  # and, or, and-not, proximity
    "resultSetAsOperandSupported": True,
    "restrictionOperandSupported": False,
}
_ACCESS_INFO = {
    "queryTypesSupported": [("rpn", _RPN_CAPABILITIES), ("erpn", _RPN_CAPABILITIES)],
    "diagnosticsSets": [BIB1_DIAGNOSTICS],
    "attributeSetIds": [BIB1, EXP1],
    "recordSyntaxes": list(Syntax),
    "elementSetNames": ["F", "B"],
    "unitSystems": [],
}


class ExplainKey(NamedTuple):
    """What identifies an Explain record."""

    category: str
    name: str = ""  # of the target, database, attribute set or syntax that it describes


def explain_records(
    server_name: str, description: ServerDescription
) -> dict[ExplainKey, Callable[[], Fields]]:
    """A function that builds each record. Some are large, and a search needs only their keys."""
    records: dict[ExplainKey, Callable[[], Fields]] = {
        ExplainKey("categoryList"): lambda: _category_list(records),
        ExplainKey("targetInfo", server_name): partial(_target_info, server_name),
    }
    for database in description.databases:
        name = database.name
        indexes = [
            index for index in description.indexes if index.record_type == database.record_type
        ]
        records[ExplainKey("databaseInfo", name)] = partial(_database_info, database)
        records[ExplainKey("attributeDetails", name)] = partial(_attribute_details, name, indexes)
        records[ExplainKey("termListInfo", name)] = partial(_term_list_info, name, indexes)
        records[ExplainKey("sortDetails", name)] = partial(_sort_details, name, indexes)
    records[ExplainKey("databaseInfo", EXPLAIN_DATABASE)] = _EXPLAIN_DATABASE_INFO.copy
    for oid, name in ((BIB1, "Bib-1"), (EXP1, "Exp-1")):
        records[ExplainKey("attributeSetInfo", oid)] = {"attributeSet": oid, "name": name}.copy
    for syntax in Syntax:
        records[ExplainKey("recordSyntaxInfo", syntax)] = {
            "recordSyntax": syntax,
            "name": syntax.name,
        }.copy
    return records


def _category_list(keys: Iterable[ExplainKey]) -> Fields:
    names = dict.fromkeys(key.category[0].upper() + key.category[1:] for key in keys)
    return {"categories": [{"category": name} for name in names]}


def _target_info(name: str) -> Fields:
    return {
        "name": name,
        "namedResultSets": True,
        "multipleDBsearch": True,
        "languages": ["eng", "fre"],
        "commonAccessInfo": _ACCESS_INFO,
    }


def _database_info(database: Database) -> Fields:
    return {
        "name": database.name,
        "userFee": False,
        "available": True,
        "keywords": [_human_string(database.record_type)],
        "recordCount": ("actualNumber", database.records),
    }


def _attribute_details(database: str, indexes: Sequence[IndexDescription]) -> Fields:
    uses = [
        {"value": use, "description": _human_string(index.label)}
        for index in indexes
        for use in _use_values(index)
    ]
    by_type = [{"attributeType": AttributeType.USE, "attributeValues": uses}]
    for kind in sorted({kind for index in indexes for kind in index.attributes}):
        values = sorted({value for index in indexes for value in index.attributes.get(kind, ())})
        by_type.append(
            {
                "attributeType": kind,
                "attributeValues": [{"value": value} for value in _numeric_values(values)],
            }
        )
    combinations = [
        [_occurrence(AttributeType.USE, _use_values(index))]
        + [
            _occurrence(kind, _numeric_values(values))
            for kind, values in sorted(index.attributes.items())
        ]
        for index in indexes
    ]
    return {
        "databaseName": database,
        "attributesBySet": [{"attributeSet": BIB1, "attributesByType": by_type}],
        "attributeCombinations": {"defaultAttributeSet": BIB1, "legalCombinations": combinations},
    }


def _term_list_info(database: str, indexes: Sequence[IndexDescription]) -> Fields:
    return {"databaseName": database, "termLists": [_term_list(index) for index in indexes]}


def _term_list(index: IndexDescription) -> Fields:
    return {
        "name": index.name,
        "title": _human_string(index.label),
        "searchCost": INDEXED if index.indexed else FILTER,
        "scanable": index.scannable,
    }


def _sort_details(database: str, indexes: Sequence[IndexDescription]) -> Fields:
    return {
        "databaseName": database,
        "sortKeys": [_sort_key_details(index) for index in indexes if index.sortable],
    }


def _sort_key_details(index: IndexDescription) -> Fields:
    combination = [_occurrence(AttributeType.USE, _use_values(index))]
    return {
        "description": _human_string(index.label),
        "attributeSpecifications": {
            "defaultAttributeSet": BIB1,
            "legalCombinations": [combination],
        },
    }


def _use_values(index: IndexDescription) -> list[Chosen]:
    return [*_numeric_values(index.uses), ("string", index.name)]


def _numeric_values(values: Iterable[int]) -> list[Chosen]:
    return [("numeric", value) for value in values]


def _occurrence(kind: int, values: list[Chosen]) -> Fields:
    return {"attributeType": kind, "attributeValues": ("specific", values)}


def _human_string(text: str) -> list[Fields]:
    return [{"language": "eng", "text": text}]


def read_description(encoded: Sequence[bytes]) -> ServerDescription:
    """What a server offers, from its Explain records. Raises `BerError`.

    The indexes of each record type are those of its first database.
    """
    records = [EXPLAIN.decode(data) for data in encoded]
    databases = [
        _read_database(fields)
        for kind, fields in records
        if kind == "databaseInfo" and read_text(fields["name"]).lower() != EXPLAIN_DATABASE.lower()
    ]
    by_database = {
        (kind, read_text(fields["databaseName"])): fields
        for kind, fields in records
        if "databaseName" in fields
    }
    first = {database.record_type: database.name for database in reversed(databases)}
    indexes: list[IndexDescription] = []
    for record_type in RecordType:
        parts = (
            by_database.get((kind, first.get(record_type, "")), {})
            for kind in ("attributeDetails", "termListInfo", "sortDetails")
        )
        indexes += _read_indexes(record_type, *parts)
    return ServerDescription(tuple(databases), tuple(indexes))


def _read_database(fields: Fields) -> Database:
    is_authority = RecordType.AUTHORITY in map(_read_human_string, fields.get("keywords", ()))
    record_type = RecordType.AUTHORITY if is_authority else RecordType.BIBLIOGRAPHIC
    return Database(read_text(fields["name"]), record_type, fields.get("recordCount", ("", 0))[1])


def _read_indexes(
    record_type: RecordType, details: Fields, term_lists: Fields, sorting: Fields
) -> Iterator[IndexDescription]:
    labels = _read_use_labels(details)
    lists = {read_text(entry["name"]): entry for entry in term_lists.get("termLists", ())}
    sortable = _read_sortable_uses(sorting)
    combinations = _read_combinations(details.get("attributeCombinations"))
    for combination in combinations or [{AttributeType.USE: [use]} for use in labels]:
        uses = combination.pop(AttributeType.USE)
        name = next((use for use in uses if isinstance(use, str)), str(uses[0]))
        term_list = lists.get(name, {})
        yield IndexDescription(
            name,
            labels.get(uses[0]) or name,
            record_type,
            _only_numbers(uses),
            {kind: _only_numbers(values) for kind, values in combination.items()},
            indexed=term_list.get("searchCost") != FILTER,
            scannable=term_list.get("scanable", False),
            sortable=not sortable.isdisjoint(uses),
        )


def _read_use_labels(details: Fields) -> dict[_Value, str]:
    """The description of each Bib-1 Use attribute in an AttributeDetails record."""
    return {
        _read_value(value["value"]): _read_human_string(value.get("description", []))
        for by_set in details.get("attributesBySet", ())
        for by_type in by_set["attributesByType"]
        if by_set["attributeSet"] == BIB1 and by_type["attributeType"] == AttributeType.USE
        for value in by_type.get("attributeValues", ())
    }


def _read_sortable_uses(sort_details: Fields) -> set[_Value]:
    return {
        use
        for key in sort_details.get("sortKeys", ())
        for combination in _read_combinations(key.get("attributeSpecifications"))
        for use in combination[AttributeType.USE]
    }


def _read_combinations(fields: Fields | None) -> list[_Combination]:
    """The Bib-1 combinations of an AttributeCombinations that have a Use attribute."""
    if not fields or fields["defaultAttributeSet"] != BIB1:
        return []
    combinations = (
        {
            entry["attributeType"]: list(map(_read_value, entry["attributeValues"][1] or ()))
            for entry in occurrences
        }
        for occurrences in fields["legalCombinations"]
    )
    return [combination for combination in combinations if combination.get(AttributeType.USE)]


def _read_value(value: tuple[str, Any]) -> _Value:
    return read_text(value[1]) if value[0] == "string" else int(value[1])


def _only_numbers(values: list[_Value]) -> tuple[int, ...]:
    return tuple(value for value in values if isinstance(value, int))


def _read_human_string(strings: list[Fields]) -> str:
    return read_text(strings[0]["text"]) if strings else ""
