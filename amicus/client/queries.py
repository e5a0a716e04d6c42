"""Parsing what a user writes (queries, scans and sort keys) into what is sent to a server."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal

from amicus.client.errors import QuerySyntaxError, error_for
from common.model.diagnostics import Condition, DiagnosticError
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
from common.query.syntax import QueryParseError

Sort = str | int | Sequence[str | int]

MAX_OPERATOR_CHAIN = 16  # a longer chain of one operator is sent as a balanced tree

# Quoted strings and escapes are matched too, so that an @ inside one is left alone.
_SAVED_QUERY_REFERENCE = re.compile(
    r"""  "(?:[^"\\]|\\.)*+" | “[^”]*+” | \\.
        | (?<![^\s(])@(?:"(?P<quoted>[^"]++)"|(?P<bare>[^\s()"]++))""",
    re.S | re.X,
)
_WORD = re.compile(r'[^\s()=<>,"]+')
_RESERVED = {"and", "or", "not", "near", "within", "scan"}

# Values of Bib-1's Position, Structure and Completeness attributes.
_FIRST_IN_FIELD = 1
_WORD_STRUCTURE = 2
_COMPLETE_FIELD = 3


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
    """The language and text of the one query given. Raises `TypeError` unless there is just one."""
    texts = {"ccl": query, "cql": cql, "pqf": pqf}
    given = [language for language, text in texts.items() if text is not None]
    if len(given) != 1 or not isinstance(text := texts[given[0]], str):
        raise TypeError("give one query as a string: in CCL, or by keyword in cql or pqf")
    return given[0], text


def parse_search(
    language: str, text: str, table: CclIndexTable, sets: Mapping[str, str], distance: Distance
) -> tuple[Query, tuple[SortKey, ...]]:
    """A query's tree, and the keys of its CQL `sortBy`. Raises `QuerySyntaxError`.

    `sets` maps the numbers that the user knows result sets by to their names on the server.
    """
    with _public_errors(text):
        return _parse(language, text, table, sets, distance)


def names_result_set(language: str, text: str, table: CclIndexTable, distance: Distance) -> bool:
    """Whether a query refers to a result set. Raises `QuerySyntaxError` for any other fault."""
    with _public_errors(text):
        try:
            _parse(language, text, table, {}, distance)
        except QueryParseError as error:
            if error.diagnostic.code == Condition.RESULT_SET_DOES_NOT_EXIST:
                return True
            raise
    return False


def _parse(
    language: str, text: str, table: CclIndexTable, sets: Mapping[str, str], distance: Distance
) -> tuple[Query, tuple[SortKey, ...]]:
    if language == "ccl":
        return _balance(ccl.parse(text, table, sets=sets, distance=distance)), ()
    query, sort = cql.parse(text) if language == "cql" else (pqf.parse(text), ())
    query = _balance(query)
    numbers = set_names(query)
    for number in numbers:
        if number not in sets:
            position, code = max(0, text.rfind(number)), Condition.RESULT_SET_DOES_NOT_EXIST
            raise QueryParseError("there is no such result set", text, position, code)
    return rename_sets(query, sets) if numbers else query, sort


def parse_scan_start(language: str, text: str, table: CclIndexTable) -> list[Term]:
    """A scan's starting term, in the forms to try in turn.

    Many servers list single words unless the scan asks for complete fields.
    """
    with _public_errors(text):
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
            is_bundled = index == ccl.bundled_indexes().get(index.name)  # not a profile's own
            lists_headings = index.attributes.get(AttributeType.POSITION) == _FIRST_IN_FIELD
            return [as_whole_field(start), start] if is_bundled and lists_headings else [start]
        raise QuerySyntaxError("expected a term", text, len("scan "))


def parse_sort_keys(keys: Sort, table: CclIndexTable) -> tuple[SortKey, ...]:
    """Parse index names or Use attributes, with a minus for descending: "-date, title"."""
    keys = [keys] if isinstance(keys, str | int) else keys
    words = re.findall(r"[^\s,]+", " ".join(map(str, keys)))
    return tuple(
        SortKey(_use_attribute(word.lstrip("+-"), table), word[0] == "-") for word in words
    )


def expand_saved_queries(text: str, saved: Callable[[], Mapping[str, str]]) -> str:
    """Replace each `@name` or `@"a name"` with that saved query, in parentheses.

    `saved` returns their texts by case-folded name, and is called only if one is named.
    """

    def expand(match: re.Match[str]) -> str:
        if not (name := match["quoted"] or match["bare"]):
            return match[0]
        if (query := saved().get(name.casefold())) is None:
            raise QuerySyntaxError("there is no saved query of this name", text, match.start())
        return f"({strip_find(query)})"

    return _SAVED_QUERY_REFERENCE.sub(expand, text)


def may_name_catalogue_index(text: str, table: CclIndexTable, *, scan: bool = False) -> bool:
    """Whether a word that is not in `table` stands where CCL could take it for an index name."""
    words = [word for word in _WORD.findall(text) if word.lower() not in _RESERVED]
    candidates = [
        word for number, word in enumerate(words) if word.isupper() or (scan and not number)
    ]
    for before_relation in re.split("[<=>]+", text)[:-1]:
        operand = re.split(r"(?i)[()]|(?<!\S)(?:and|or|not)\s", before_relation)[-1]
        candidates += _WORD.findall(strip_find(operand))
    return not all(map(table.get, candidates))


def as_whole_field(term: Term) -> Term:
    """The term as a complete field. Position is dropped: it is redundant, and Zebra refuses it."""
    dropped = AttributeType.POSITION, AttributeType.COMPLETENESS
    others = (attribute for attribute in term.attributes if attribute.type not in dropped)
    return Term(term.text, (*others, Attribute(AttributeType.COMPLETENESS, _COMPLETE_FIELD)))


def format_term(term: Term, table: CclIndexTable) -> str:
    """Write a term in CCL if an index has its attributes, or else as the shell's `pqf` command."""
    attributes = {attribute.type: attribute.value for attribute in term.attributes}
    for index in table.indexes.values():
        as_word = {AttributeType.STRUCTURE: _WORD_STRUCTURE, **index.attributes}
        if attributes in (index.attributes, as_word):
            return f"{index.name} {quote(term.text)}"
    return f"pqf {pqf.unparse(term)}"


def _use_attribute(name: str, table: CclIndexTable) -> int | str:
    if re.fullmatch("[0-9]{1,9}", name):
        return int(name)
    index = table.get(name)
    return index.attributes.get(AttributeType.USE, name) if index else name


def _balance(query: Query) -> Query:
    """Rebuild long left-deep chains of one operator as balanced trees.

    Hundreds of ISBNs joined by "or" would nest deeper than Python, or most servers, allow.
    """
    if not isinstance(query, Boolean):
        return query
    operator, operands = query.operator, []
    left: Query = query
    while isinstance(left, Boolean) and left.operator == operator:
        operands.append(_balance(left.right))
        left = left.left
    operands.reverse()
    first = _balance(left)
    if len(operands) > MAX_OPERATOR_CHAIN:
        # "a not b not c" is "a not (b or c)".
        joiner: Literal["and", "or"] = "and" if operator == "and" else "or"
        while len(operands) > 1:
            pairs = zip(operands[::2], operands[1::2], strict=False)
            odd = operands[-1:] if len(operands) % 2 else []
            operands = [*(Boolean(joiner, *pair) for pair in pairs), *odd]
    for operand in operands:
        first = Boolean(operator, first, operand)
    return first


@contextmanager
def _public_errors(text: str) -> Iterator[None]:
    """Raise a failure to parse `text` as the matching `amicus.Error`."""
    try:
        yield
    except DiagnosticError as error:
        raise error_for(error) from None
    except RecursionError:
        raise QuerySyntaxError("the query is nested too deeply", text, 0) from None
