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

_ITSELF: Fields = {
    "name": EXPLAIN_DATABASE,
    "explainDatabase": None,
    "userFee": False,
    "available": True,
}
_RPN = {
    "operators": [0, 1, 2, 3],  # and, or, and-not, proximity
    "resultSetAsOperandSupported": True,
    "restrictionOperandSupported": False,
}
_ACCESS = {
    "queryTypesSupported": [("rpn", _RPN), ("erpn", _RPN)],
    "diagnosticsSets": [BIB1_DIAGNOSTICS],
    "attributeSetIds": [BIB1, EXP1],
    "recordSyntaxes": list(Syntax),
    "elementSetNames": ["F", "B"],
    "unitSystems": [],
}


class ExplainKey(NamedTuple):
    category: str
    name: str = ""  # of the target, database, attribute set or syntax that the record is about


def explain_records(
    server_name: str, description: ServerDescription
) -> dict[ExplainKey, Callable[[], Fields]]:
    """How to make each record. Some are large, and a search needs only their keys."""
    records: dict[ExplainKey, Callable[[], Fields]] = {
        ExplainKey("categoryList"): lambda: _categories(records),
        ExplainKey("targetInfo", server_name): partial(_target, server_name),
    }
    for database in description.databases:
        name = database.name
        indexes = [each for each in description.indexes if each.record_type == database.record_type]
        records[ExplainKey("databaseInfo", name)] = partial(_database, database)
        records[ExplainKey("attributeDetails", name)] = partial(_attributes, name, indexes)
        records[ExplainKey("termListInfo", name)] = partial(_term_lists, name, indexes)
        records[ExplainKey("sortDetails", name)] = partial(_sort_keys, name, indexes)
    records[ExplainKey("databaseInfo", EXPLAIN_DATABASE)] = _ITSELF.copy
    for oid, name in ((BIB1, "Bib-1"), (EXP1, "Exp-1")):
        records[ExplainKey("attributeSetInfo", oid)] = {"attributeSet": oid, "name": name}.copy
    for syntax in Syntax:
        records[ExplainKey("recordSyntaxInfo", syntax)] = {
            "recordSyntax": syntax,
            "name": syntax.name,
        }.copy
    return records


def _categories(keys: Iterable[ExplainKey]) -> Fields:
    names = dict.fromkeys(key.category[0].upper() + key.category[1:] for key in keys)
    return {"categories": [{"category": name} for name in names]}


def _target(name: str) -> Fields:
    return {
        "name": name,
        "namedResultSets": True,
        "multipleDBsearch": True,
        "languages": ["eng", "fre"],
        "commonAccessInfo": _ACCESS,
    }


def _database(database: Database) -> Fields:
    return {
        "name": database.name,
        "userFee": False,
        "available": True,
        "keywords": [_human_string(database.record_type)],
        "recordCount": ("actualNumber", database.records),
    }


def _attributes(database: str, indexes: Sequence[IndexDescription]) -> Fields:
    uses = [
        {"value": use, "description": _human_string(index.label)}
        for index in indexes
        for use in _uses(index)
    ]
    by_type = [{"attributeType": AttributeType.USE, "attributeValues": uses}]
    for kind in sorted({kind for index in indexes for kind in index.attributes}):
        values = sorted({value for index in indexes for value in index.attributes.get(kind, ())})
        by_type.append(
            {
                "attributeType": kind,
                "attributeValues": [{"value": each} for each in _numbers(values)],
            }
        )
    combinations = [
        [_occurrence(AttributeType.USE, _uses(index))]
        + [_occurrence(kind, _numbers(values)) for kind, values in sorted(index.attributes.items())]
        for index in indexes
    ]
    return {
        "databaseName": database,
        "attributesBySet": [{"attributeSet": BIB1, "attributesByType": by_type}],
        "attributeCombinations": {"defaultAttributeSet": BIB1, "legalCombinations": combinations},
    }


def _term_lists(database: str, indexes: Sequence[IndexDescription]) -> Fields:
    return {"databaseName": database, "termLists": [_term_list(each) for each in indexes]}


def _term_list(index: IndexDescription) -> Fields:
    return {
        "name": index.name,
        "title": _human_string(index.label),
        "searchCost": INDEXED if index.indexed else FILTER,
        "scanable": index.scannable,
    }


def _sort_keys(database: str, indexes: Sequence[IndexDescription]) -> Fields:
    return {
        "databaseName": database,
        "sortKeys": [_sort_key(each) for each in indexes if each.sortable],
    }


def _sort_key(index: IndexDescription) -> Fields:
    combination = [_occurrence(AttributeType.USE, _uses(index))]
    return {
        "description": _human_string(index.label),
        "attributeSpecifications": {
            "defaultAttributeSet": BIB1,
            "legalCombinations": [combination],
        },
    }


def _uses(index: IndexDescription) -> list[Chosen]:
    return [*_numbers(index.uses), ("string", index.name)]


def _numbers(values: Iterable[int]) -> list[Chosen]:
    return [("numeric", value) for value in values]


def _occurrence(kind: int, values: list[Chosen]) -> Fields:
    return {"attributeType": kind, "attributeValues": ("specific", values)}


def _human_string(text: str) -> list[Fields]:
    return [{"language": "eng", "text": text}]


CATEGORIES = ("DatabaseInfo", "AttributeDetails", "TermListInfo", "SortDetails")

_Value = int | str
_Combination = dict[int, list[_Value]]  # the values of each attribute type


def read_description(encoded: Sequence[bytes]) -> ServerDescription:
    """The indexes of each record type are those of its first database."""
    records = [EXPLAIN.decode(each) for each in encoded]
    databases = [
        _read_database(fields)
        for kind, fields in records
        if kind == "databaseInfo" and read_text(fields["name"]).lower() != EXPLAIN_DATABASE.lower()
    ]
    about = {
        (kind, read_text(fields["databaseName"])): fields
        for kind, fields in records
        if "databaseName" in fields
    }
    first = {each.record_type: each.name for each in reversed(databases)}
    indexes: list[IndexDescription] = []
    for record_type in RecordType:
        parts = (
            about.get((kind, first.get(record_type, "")), {})
            for kind in ("attributeDetails", "termListInfo", "sortDetails")
        )
        indexes += _indexes(record_type, *parts)
    return ServerDescription(tuple(databases), tuple(indexes))


def _read_database(fields: Fields) -> Database:
    is_authority = RecordType.AUTHORITY in map(_read_human_string, fields.get("keywords", ()))
    record_type = RecordType.AUTHORITY if is_authority else RecordType.BIBLIOGRAPHIC
    return Database(read_text(fields["name"]), record_type, fields.get("recordCount", ("", 0))[1])


def _indexes(
    record_type: RecordType, details: Fields, term_lists: Fields, sorting: Fields
) -> Iterator[IndexDescription]:
    labels = {
        _value(value["value"]): _read_human_string(value.get("description", []))
        for by_set in details.get("attributesBySet", ())
        for by_type in by_set["attributesByType"]
        if by_set["attributeSet"] == BIB1 and by_type["attributeType"] == AttributeType.USE
        for value in by_type.get("attributeValues", ())
    }
    lists = {read_text(each["name"]): each for each in term_lists.get("termLists", ())}
    sortable = {
        use
        for key in sorting.get("sortKeys", ())
        for combination in _combinations(key.get("attributeSpecifications"))
        for use in combination[AttributeType.USE]
    }
    combinations = _combinations(details.get("attributeCombinations"))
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


def _combinations(fields: Fields | None) -> list[_Combination]:
    if not fields or fields["defaultAttributeSet"] != BIB1:
        return []
    combinations = (
        {
            each["attributeType"]: list(map(_value, each["attributeValues"][1] or ()))
            for each in occurrences
        }
        for occurrences in fields["legalCombinations"]
    )
    return [each for each in combinations if each.get(AttributeType.USE)]


def _value(value: tuple[str, Any]) -> _Value:
    return read_text(value[1]) if value[0] == "string" else int(value[1])


def _only_numbers(values: list[_Value]) -> tuple[int, ...]:
    return tuple(value for value in values if isinstance(value, int))


def _read_human_string(strings: list[Fields]) -> str:
    return read_text(strings[0]["text"]) if strings else ""
