"""The tables' CSV text to `Semantics`, with every mistake named by its file and line."""

import csv
import re
from collections.abc import Callable, Mapping
from functools import partial
from itertools import product
from typing import Any, TypeVar

from common.marc.stored import Flavour, is_control_tag
from common.model.errors import UserError
from common.model.plan import Route
from common.model.retrieval import RecordType
from common.semantics.indexes import (
    HEADING_TYPES,
    LIMITER_TYPES,
    MATCHES,
    RELATIONS,
    TRUNCATIONS,
    UNSUPPORTED_CONDITIONS,
    WORD_TYPES,
    IndexDefinition,
    IndexType,
    SearchRule,
)
from common.semantics.resolution import Semantics
from common.semantics.rules import (
    CIRCUMSTANCES,
    LEADER,
    POSITIONS,
    FieldCondition,
    FieldSelection,
    IndexRule,
)
from common.semantics.text.analyser import Analyser
from common.semantics.text.normalisers import NORMALISERS

Row = dict[str, str]
T = TypeVar("T")

_DELIMITERS = ",;\t"


def read_rows(
    texts: Mapping[str, str], name: str, columns: str, convert: Callable[[Row], T]
) -> list[T]:
    """A `ValueError` from `convert` is reported with the table's name and the row's line."""
    header: list[str] = []
    converted, delimiter = [], ","
    for number, line in enumerate(texts.get(name, "").splitlines(), 1):
        bare = line.strip().strip(f' "{_DELIMITERS}')  # spreadsheets pad and quote comments
        if not bare or bare.startswith(("#", "sep=")):
            continue
        try:
            if not header:
                delimiter = max(_DELIMITERS, key=line.count)
                header = _header(_cells(line, delimiter), columns.split())
            else:
                converted.append(convert(_row(header, _cells(line, delimiter))))
        except (ValueError, csv.Error) as error:
            raise UserError(f"{name}, line {number}: {error}") from None
    if name in texts and not header:
        raise UserError(f"{name}: it has no header; the columns are {columns.replace(' ', ', ')}")
    return converted


def _cells(line: str, delimiter: str) -> list[str]:
    if line.count('"') % 2:
        raise ValueError("a quotation mark is not closed on this line")
    [cells] = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in cells]


def _header(cells: list[str], columns: list[str]) -> list[str]:
    """Empty if the line is only a title above the header."""
    if sum(map(bool, cells)) == 1:
        return []
    header = [cell.lower().replace(" ", "_") for cell in cells]
    for column in columns:
        if header.count(column) != 1:
            raise ValueError(f"the header must have the column {column}, once")
    return header


def _row(header: list[str], cells: list[str]) -> Row:
    row = dict(zip(header, cells + [""] * len(header), strict=False))
    if any(cells[len(header) :]) or row.get(""):
        raise ValueError("there are more cells than columns")
    return row


_INDEX_COLUMNS = "index label uses type normaliser includes weight"
_FIELD_COLUMNS = "indexes tags indicators subfields options"
_LIMITER_COLUMNS = "record_type use index tag positions when each"
_SEARCH_COLUMNS = "types relation position structure truncation completeness match route"
_PLACE = re.compile(rf"(?:{LEADER}/)?[0-9]{{2}}|[0-9A-Za-z]+")
_normal = Analyser().normal
_FLAGS = {
    "words": "words_only",
    **{name: name for name in ("each", "reference", "fallback", "sorts")},
}
_CODE_OPTIONS = {"from": "start", "before": "before", "repeats": "repeats"}
_ROUTES = {
    Route.FULLTEXT: WORD_TYPES,
    Route.SQL: HEADING_TYPES,
    Route.BITMAP: LIMITER_TYPES | {IndexType.ALL},
    Route.UNINDEXED: {IndexType.CODED},
}


def parse_semantics(texts: Mapping[str, str]) -> Semantics:
    """`texts` has each table by its file name."""
    indexes: dict[RecordType, dict[str, IndexDefinition]] = {
        record_type: {} for record_type in RecordType
    }
    rules: dict[tuple[RecordType, Flavour], list[IndexRule]] = {}
    for record_type, named in indexes.items():
        name = f"{record_type}-indexes.csv"
        read_rows(texts, name, _INDEX_COLUMNS, partial(_index, named=named))
        read_rows(texts, name, _INDEX_COLUMNS, partial(_check_includes, named=named))
    limiters = read_rows(
        texts, "limiters.csv", _LIMITER_COLUMNS, partial(_limiter, indexes=indexes)
    )
    for record_type, named in indexes.items():
        for flavour in Flavour:
            name, convert = f"{record_type}-{flavour}.csv", partial(_rule, named=named)
            rules[record_type, flavour] = read_rows(texts, name, _FIELD_COLUMNS, convert)
        rules[record_type, Flavour.CNMARC] += rules[record_type, Flavour.UNIMARC]
    for record_type, rule in limiters:
        rules[record_type, Flavour.MARC21].append(rule)
    return Semantics(
        indexes, rules, read_rows(texts, "searches.csv", _SEARCH_COLUMNS, _search_rule)
    )


def _index(row: Row, named: dict[str, IndexDefinition]) -> None:
    index_type = IndexType(_one_of(row["type"], IndexType, "type"))
    normaliser = row["normaliser"]
    if index_type in WORD_TYPES:
        _require(not normaliser, f"an index of type {index_type} takes no normaliser")
    elif index_type != IndexType.ALL:
        default = {"class": "call-number", "year": "year", "date": "date"}.get(index_type, "key")
        normaliser = _one_of(normaliser or default, NORMALISERS, "normaliser")
    includes = tuple(row["includes"].lower().split())
    weight = row["weight"] or "1"
    _require(re.fullmatch(r"\d+(\.\d+)?", weight), f"the weight {weight!r} is not a number")
    name, uses = row["index"].lower(), _numbers(row["uses"])
    _add(
        IndexDefinition(
            name, row["label"] or name, uses, index_type, normaliser, includes, float(weight)
        ),
        named,
    )


def _limiter(
    row: Row, indexes: dict[RecordType, dict[str, IndexDefinition]]
) -> tuple[RecordType, IndexRule]:
    record_type = RecordType(_one_of(row["record_type"], RecordType, "record type"))
    name, positions, tags = row["index"].lower(), _positions(row["positions"]), _tags(row["tag"])
    _require(row["each"].lower() in ("", "each"), "the column each is empty, or says each")
    label = f"{name.replace('-', ' ').capitalize()} ({row['tag'].zfill(3)}/{positions})"
    _add(
        IndexDefinition(name, label, _numbers(row["use"]), IndexType.CODED, "coded"),
        indexes[record_type],
    )
    tests = tuple(map(_test, row["when"].split()))
    return record_type, IndexRule(
        (name,), tags, (), FieldSelection(positions, bool(row["each"]), tests=tests)
    )


def _add(index: IndexDefinition, named: dict[str, IndexDefinition]) -> None:
    _require(
        re.fullmatch(r"[a-z][a-z0-9-]{0,62}|_allrecords", index.name),
        f"the name {index.name!r} is not of letters, digits and hyphens, beginning with a letter",
    )
    _require(index.name not in named, f"the index {index.name} is defined twice")
    for other in named.values():
        for use in index.uses:
            _require(use not in other.uses, f"Use attribute {use} already means {other.name}")
    named[index.name] = index


def _check_includes(row: Row, named: Mapping[str, IndexDefinition]) -> None:
    index = named[row["index"].lower()]
    for name in index.includes:
        _require(name in named, f"{index.name} includes {name}, which is not defined")
        included = named[name].type
        words = index.type in WORD_TYPES and included in {*WORD_TYPES, IndexType.IDENTIFIER}
        _require(
            words or included == index.type,
            f"{index.name} cannot include {name}, of type {included}",
        )
    reached = list(index.includes)
    for name in reached:
        _require(name != index.name, f"{name} includes itself, directly or through others")
        reached += set(named[name].includes if name in named else ()).difference(reached)


def _rule(row: Row, named: Mapping[str, IndexDefinition]) -> IndexRule:
    indexes, tags, subfields = row["indexes"].lower().split(), _tags(row["tags"]), row["subfields"]
    _require(indexes, "the row names no index")
    for name in indexes:
        _require(name in named, f"the index {name} is not defined")
    indicators = tuple(re.sub(r"[_#\\]", " ", pair) for pair in row["indicators"].split())
    _require(all(len(pair) == 2 for pair in indicators), "indicators come in pairs, such as ?0")
    options, when = _options(row["options"].split())
    if any(tag == LEADER or is_control_tag(tag) for tag in tags):
        subfields = subfields and _positions(subfields)
    elif "value" not in options and not POSITIONS.fullmatch(subfields):
        _require(re.fullmatch(r"-?\w+|-", subfields), "give the subfields' codes, such as abc")
    limiters_only = all(named[name].type in LIMITER_TYPES for name in indexes)
    _require(limiters_only or "fallback" not in options, "only a limiter can have a fallback")
    return IndexRule(tuple(indexes), tags, indicators, FieldSelection(subfields, **options), when)


def _options(written: list[str]) -> tuple[dict[str, Any], str]:
    options: dict[str, Any] = {"tests": ()}
    when = ""
    for name, _, value in (option.partition("=") for option in written):
        name = name.lower()
        if name in _FLAGS and not value:
            options[_FLAGS[name]] = True
        elif name in _CODE_OPTIONS and len(value) == 1:
            options[_CODE_OPTIONS[name]] = value
        elif name == "nonfiling" and value in ("1", "2"):
            options[name] = int(value)
        elif (name == "value" and value) or (name == "embedded" and len(value) == 3):
            options[name] = value
        elif name == "normaliser":
            options[name] = _one_of(value, NORMALISERS, name)
        elif name == "if" and value and "/" not in value:
            options["tests"] += (_test(value),)
        elif name == "when":
            when = _one_of(value, CIRCUMSTANCES, "circumstance")
        else:
            raise ValueError(f"{name + '=' + value if value else name!r} is not an option")
    return options, when


def _test(written: str) -> FieldCondition:
    place, _, values = written.partition(":")
    _require(_PLACE.fullmatch(place), f"{written!r} is not a test, such as 2:lcsh or 06:a|t")
    allowed = values.split("|") if values else []
    # A position is compared as it stands, and a subfield as its words.
    return FieldCondition(
        place, frozenset(allowed if POSITIONS.fullmatch(place[-2:]) else map(_normal, allowed))
    )


def _positions(written: str) -> str:
    positions = written.zfill(2) if written else ""  # a spreadsheet drops leading zeros
    match = POSITIONS.fullmatch(positions)
    forwards = match and match[2] <= (match[3] or match[2])
    _require(forwards, f"{written!r} is not a position, such as 07 or 07-10")
    return positions


def _search_rule(row: Row) -> SearchRule:
    types = frozenset(IndexType(_one_of(name, IndexType, "type")) for name in row["types"].split())
    values = {kind: _numbers(row[kind.name.lower()]) for kind in UNSUPPORTED_CONDITIONS}
    _require(all(values.values()), "every attribute needs a value")
    for column, known in (("relation", RELATIONS), ("truncation", TRUNCATIONS)):
        for value in row[column].split():
            _one_of(value, map(str, known), column)
    route = Route(_one_of(row["route"], Route, "route"))
    _require(types <= _ROUTES[route], f"the route {route} cannot serve these types")
    return SearchRule(types, values, _one_of(row["match"], sorted(MATCHES[route]), "match"), route)


def _tags(written: str) -> frozenset[str]:
    tags: set[str] = set()
    for tag in written.split():
        tag = tag.zfill(3) if tag.isdigit() else LEADER if tag.upper() == LEADER else tag
        _require(re.fullmatch("[0-9A-Za-z]{3}", tag), f"{tag!r} is not a tag")
        choices = ("0123456789" if each in "Xx" and tag[0].isdigit() else each for each in tag)
        tags.update(map("".join, product(*choices)))
    _require(tags, "the row names no tag")
    return frozenset(tags)


def _numbers(written: str) -> tuple[int, ...]:
    _require(
        re.fullmatch(r"(?:[0-9]{1,9}(?:\s+|$))*", written), f"{written!r} is not a list of numbers"
    )
    return tuple(map(int, written.split()))


def _one_of(value: str, known: Any, what: str) -> str:
    names = list(map(str, known))
    _require(value.lower() in names, f"{value!r} is not a {what}; use one of {', '.join(names)}")
    return value.lower()


def _require(condition: object, complaint: str) -> None:
    if not condition:
        raise ValueError(complaint)
