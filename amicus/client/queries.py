"""From what a person writes to what is sent: queries, scans, sort keys and saved queries."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from amicus.client.errors import QuerySyntaxError, error_for
from common.model.diagnostics import DiagnosticError
from common.model.query import (
    Attribute,
    AttributeType,
    Boolean,
    Distance,
    Query,
    SortKey,
    Term,
    rename_sets,
    set_names,
)
from common.query import ccl, cql, pqf
from common.query.ccl import CclIndexTable, quote
from common.query.saved_query import strip_find

__all__ = ["ScanTerm", "quote"]

Sort = str | int | Sequence[str | int]

MAX_OPERATOR_CHAIN = 16  # of one operator; a longer one is sent as a balanced tree

_SAVED = re.compile(
    r"""  "(?:[^"\\]|\\.)*+" | “[^”]*+” | \\.
        | (?<![^\s(])@(?:"(?P<quoted>[^"]++)"|(?P<bare>[^\s()"]++))""",
    re.S | re.X,
)
_WORD = re.compile(r'[^\s()=<>,"]+')
_RESERVED = {"and", "or", "not", "near", "within", "scan"}
_FIRST_IN_FIELD, _A_WORD, _COMPLETE_FIELD = 1, 2, 3


@dataclass(frozen=True)
class ScanTerm:
    """An entry of an index. `Connection.search` takes one, and finds its records."""

    term: str
    display: str
    count: int | None  # of records, if the server says
    see: tuple[str, ...]  # the established headings, if this one is a see-reference
    _query: Term = field(repr=False, compare=False)
    _databases: tuple[str, ...] = field(repr=False, compare=False)


def select_query(query: str | None, cql: str | None, pqf: str | None) -> tuple[str, str]:
    """The language and the text."""
    given = [each for each in (("ccl", query), ("cql", cql), ("pqf", pqf)) if each[1] is not None]
    if len(given) != 1 or not isinstance(text := given[0][1], str):
        raise TypeError("give one query as a string: in CCL, or by keyword in cql or pqf")
    return given[0][0], text


def parse_search(
    language: str, text: str, table: CclIndexTable, sets: Mapping[str, str], distance: Distance
) -> tuple[Query, tuple[SortKey, ...]]:
    sort: tuple[SortKey, ...] = ()
    with _reading(text):
        if language == "cql":
            query, sort = cql.parse(text)
        elif language == "pqf":
            query = pqf.parse(text)
        else:
            query = ccl.parse(text, table, sets=sets, distance=distance)
        query = _balanced(query)
        if language != "ccl" and (numbers := set_names(query)):
            if unknown := [number for number in numbers if number not in sets]:
                place = max(0, text.rfind(unknown[0]))
                raise QuerySyntaxError("there is no such result set", text, place)
            query = rename_sets(query, sets)
        return query, sort


def parse_scan_start(language: str, text: str, table: CclIndexTable) -> list[Term]:
    """The start, in the forms to try. Many servers list words unless whole fields are asked for."""
    with _reading(text):
        if language == "cql":
            return [cql.parse_scan(text)]
        if language == "pqf":
            if isinstance(start := pqf.parse(text), Term):
                return [start]
            raise QuerySyntaxError("a scan takes one term", text, 0)
        text = text if re.match(r"\s*scan\s", text, re.I) else f"scan {text}"
        command = ccl.parse_command(text, table)
        if isinstance(command, ccl.ScanCommand):
            start, index = command.start, command.index
            is_usual = index == ccl.bundled_indexes().get(index.name)  # not a profile's own
            lists_headings = index.attributes.get(AttributeType.POSITION) == _FIRST_IN_FIELD
            return [as_whole_field(start), start] if is_usual and lists_headings else [start]
        raise QuerySyntaxError("expected a term", text, len("scan "))


def parse_sort_keys(keys: Sort, table: CclIndexTable) -> tuple[SortKey, ...]:
    """Index names or Use attributes, with a minus for descending, such as "-date, title"."""
    words = re.findall(r"[^\s,]+", " ".join(map(str, _listed(keys))))
    return tuple(SortKey(_use(word.lstrip("+-"), table), word[0] == "-") for word in words)


def expand_saved_queries(text: str, saved: Callable[[], Mapping[str, str]]) -> str:
    """Put each `@name` or `@"a name"` in its place. `saved` is by folded name."""

    def expanded(found: re.Match[str]) -> str:
        if not (name := found["quoted"] or found["bare"]):
            return found[0]
        if (query := saved().get(name.casefold())) is None:
            raise QuerySyntaxError("there is no saved query of this name", text, found.start())
        return f"({strip_find(query)})"

    return _SAVED.sub(expanded, text) if "@" in text else text


def may_name_catalogue_index(text: str, table: CclIndexTable, *, scan: bool = False) -> bool:
    """Whether some word stands where a catalogue's own index name would be read as one."""
    words = [word for word in _WORD.findall(text) if word.lower() not in _RESERVED]
    doubtful = [word for at, word in enumerate(words) if word.isupper() or (scan and not at)]
    for before_relation in re.split("[<=>]+", text)[:-1]:
        operand = re.split(r"(?i)[()]|(?<!\S)(?:and|or|not)\s", before_relation)[-1]
        doubtful += _WORD.findall(strip_find(operand))
    return not all(map(table.get, doubtful))


def as_whole_field(term: Term) -> Term:
    """With no position, which a whole field has no need of, and Zebra refuses for one."""
    dropped = AttributeType.POSITION, AttributeType.COMPLETENESS
    others = (each for each in term.attributes if each.type not in dropped)
    return Term(term.text, (*others, Attribute(AttributeType.COMPLETENESS, _COMPLETE_FIELD)))


def format_term(term: Term, table: CclIndexTable) -> str:
    """In CCL if an index name has its attributes, or else as the shell's `pqf` command."""
    attributes = {each.type: each.value for each in term.attributes}
    for index in table.indexes.values():
        if attributes in (index.attributes, {AttributeType.STRUCTURE: _A_WORD, **index.attributes}):
            return f"{index.name} {quote(term.text)}"
    return f"pqf {pqf.unparse(term)}"


def _listed(keys: Sort) -> Sequence[str | int]:
    return [keys] if isinstance(keys, str | int) else keys


def _use(name: str, table: CclIndexTable) -> int | str:
    if re.fullmatch("[0-9]{1,9}", name):
        return int(name)
    index = table.get(name)
    return index.attributes.get(AttributeType.USE, name) if index else name


def _balanced(query: Query) -> Query:
    """Hundreds of ISBNs joined by "or" would nest deeper than Python, or most servers, allow."""
    if not isinstance(query, Boolean):
        return query
    operator, operands = query.operator, []
    left: Query = query
    while isinstance(left, Boolean) and left.operator == operator:
        operands.append(_balanced(left.right))
        left = left.left
    operands.reverse()
    first = _balanced(left)
    if len(operands) > MAX_OPERATOR_CHAIN:
        while len(operands) > 1:
            pairs = zip(operands[::2], operands[1::2], strict=False)
            odd = operands[-1:] if len(operands) % 2 else []
            operands = [*(Boolean("and" if operator == "and" else "or", *it) for it in pairs), *odd]
    for operand in operands:
        first = Boolean(operator, first, operand)
    return first


@contextmanager
def _reading(text: str) -> Iterator[None]:
    try:
        yield
    except DiagnosticError as refusal:
        raise error_for(refusal) from None
    except RecursionError:
        raise QuerySyntaxError("the query is nested too deeply", text, 0) from None
