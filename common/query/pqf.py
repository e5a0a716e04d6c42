"""YAZ's Prefix Query Format, such as `@and @attr 1=4 cats @attr 1=1003 eliot`."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from common.model.diagnostics import Condition
from common.model.oids import BIB1, EXP1, Z3950
from common.model.query import (
    Attribute,
    Boolean,
    Distance,
    Operator,
    Proximity,
    Query,
    SetName,
    Term,
)
from common.query.syntax import DEFAULT_LIMITS, QueryLimits, QueryText, excerpt

_ATTRIBUTE_SETS = {
    "bib1": BIB1,
    "exp1": EXP1,
    "ext1": f"{Z3950}.3.3",
    "ccl1": f"{Z3950}.3.4",
    "gils": f"{Z3950}.3.5",
    "stas": f"{Z3950}.3.6",
    "cimi": f"{Z3950}.3.8",
    "geo": f"{Z3950}.3.9",
    "zbig": f"{Z3950}.3.10",
    "util": f"{Z3950}.3.11",
    "xd1": f"{Z3950}.3.12",
    "zthes": f"{Z3950}.3.13",
    "fin1": f"{Z3950}.3.14",
    "dan1": f"{Z3950}.3.15",
    "holdings": f"{Z3950}.3.16",
    "marc": f"{Z3950}.3.17",
    "bib2": f"{Z3950}.3.18",
    "zeerex": f"{Z3950}.3.19",
    "idxpath": f"{Z3950}.3.1000.81.2",
}
_OPERATORS: dict[str, Operator] = {"@and": "and", "@or": "or", "@not": "not"}
_TERM_TYPES = ("general", "numeric", "string", "oid", "datetime", "null")
_TOKEN = re.compile(
    r'"((?:[^"\\]|\\.)*+)"|\{((?:[^}\\]|\\.)*+)\}|((?!["{])(?:[^\s\\]|\\.)++)', re.S | re.A
)
_SPACE = re.compile(r"\s*", re.A)
_ESCAPE = re.compile(rb"\\(?:x([0-9a-fA-F]{2})|([0-3][0-7]{2})|(.))", re.S)
_CONTROLS = {b"t": b"\t", b"n": b"\n", b"r": b"\r", b"f": b"\f"}
_NUMBER = re.compile(r"[0-9]{1,9}")
_OID = re.compile(r"[0-2](\.[0-9]{1,9})+")


def parse(text: str, limits: QueryLimits = DEFAULT_LIMITS) -> Query:
    """The query tree. Raises `QueryParseError`."""
    return _PqfParser(QueryText(text, limits)).parse()


def unparse(query: Query) -> str:
    """Text that parses back to `query`, here and in YAZ."""
    words: list[str] = []
    pending = [query]
    while pending:
        match node := pending.pop():
            case Term():
                words += [*_attribute_words(node.attributes), _quote(node.text)]
            case SetName():
                words += ["@set", _quote(node.name)]
            case Boolean():
                words.append(f"@{node.operator}")
                pending += [node.right, node.left]
            case Proximity(distance=distance):
                words.append(
                    f"@prox {distance.exclusion:d} {distance.length} {distance.ordered:d}"
                    f" {distance.relation} k {distance.unit}"
                )
                pending += [node.right, node.left]
    return " ".join(words)


def _attribute_words(attributes: tuple[Attribute, ...]) -> Iterator[str]:
    attribute_set = BIB1
    for attribute in attributes:
        yield "@attr"
        if attribute.attribute_set != attribute_set:
            yield (attribute_set := attribute.attribute_set)
        yield _quote(f"{attribute.type:d}={attribute.value}")


def _quote(text: str) -> str:
    if re.fullmatch(r'[^\s"{}\\@\x00-\x1f]+', text):
        return text
    escaped = re.sub(r'["\\]|^@', r"\\\g<0>", text)
    return '"' + re.sub(r"[\x00-\x1f]", lambda match: f"\\x{ord(match[0]):02x}", escaped) + '"'


def _unescape(text: str) -> str:
    """Escapes stand for bytes, which are read as UTF-8 where valid, and otherwise as Latin-1."""
    if "\\" not in text:
        return text
    data = _ESCAPE.sub(_escaped_byte, text.encode(errors="replace"))
    try:
        return data.decode()
    except UnicodeDecodeError:
        mixed = data.decode(errors="surrogateescape")
        return re.sub("[\udc80-\udcff]", lambda match: chr(ord(match[0]) - 0xDC00), mixed)


def _escaped_byte(match: re.Match[bytes]) -> bytes:
    hexadecimal, octal, other = match.groups()
    if other:
        return _CONTROLS.get(other, other)
    return bytes([int(hexadecimal, 16) if hexadecimal else int(octal, 8)])


class _PqfToken(NamedTuple):
    text: str
    keyword: str  # empty unless it is a bare word that starts with @
    position: int


@dataclass
class _PendingOperator:
    """An operator that still lacks an operand."""

    join: Callable[[Query, Query], Query]
    attributes: dict[int, Attribute]  # those that its operands inherit
    left: Query | None = None


class _PqfParser:
    def __init__(self, source: QueryText) -> None:
        self._source = source
        self._position = 0
        self._default_set = BIB1

    def parse(self) -> Query:
        stack: list[_PendingOperator] = []
        attributes: dict[int, Attribute] = {}
        token = self._take("a query")
        if token.keyword == "@attrset":
            self._default_set = self._resolve_attribute_set(self._take("an attribute set"))
            token = self._take("a query")
        while True:
            if token.keyword == "@attr":
                attribute = self._read_attribute(next(reversed(attributes.values()), None))
                attributes = dict(attributes)
                attributes.pop(attribute.type, None)
                attributes[attribute.type] = attribute
                self._source.check_depth(len(attributes), token.position)
            elif token.keyword == "@term":
                self._read_choice("a term type", *_TERM_TYPES)
            elif token.keyword in _OPERATORS or token.keyword == "@prox":
                stack.append(_PendingOperator(self._read_operator(token), attributes))
                self._source.check_depth(len(stack), token.position)
            else:
                node = self._read_operand(token, attributes)
                while stack and (left := stack[-1].left) is not None:
                    node = stack.pop().join(left, node)
                if not stack:
                    self._expect_end()
                    return node
                stack[-1].left, attributes = node, stack[-1].attributes
            token = self._take("a term")

    def _read_operand(self, token: _PqfToken, attributes: dict[int, Attribute]) -> Query:
        self._source.count_terms(token.position)
        if token.keyword == "@set":
            return SetName(self._take("a result set's name").text)
        if token.keyword == "@attrset":
            raise self._source.error("@attrset belongs at the start", token.position)
        return Term(token.text, tuple(attributes.values()))

    def _read_operator(self, token: _PqfToken) -> Callable[[Query, Query], Query]:
        if token.keyword in _OPERATORS:
            return partial(Boolean, _OPERATORS[token.keyword])
        exclusion = self._read_choice("the exclusion flag", "0", "1", "n", "void") == "1"
        length = self._read_number("a distance")
        ordered = self._read_choice("the order flag", "0", "1") == "1"
        relation = self._read_number("a relation")
        if self._read_choice("the kind of unit", "k", "known", "1", "p", "private", "2")[0] in "p2":
            condition = Condition.UNSUPPORTED_PROXIMITY_UNIT
            raise self._source.error("private units are not supported", token.position, condition)
        distance = Distance(length, ordered, relation, self._read_number("a unit"), exclusion)
        return lambda left, right: Proximity(left, right, distance)

    def _read_attribute(self, previous: Attribute | None) -> Attribute:
        """Read what follows `@attr`. As in YAZ, its set defaults to the previous attribute's."""
        token = self._take("TYPE=VALUE")
        attribute_set = previous.attribute_set if previous else self._default_set
        if "=" not in token.text:
            attribute_set, token = self._resolve_attribute_set(token), self._take("TYPE=VALUE")
        kind, _, value = token.text.partition("=")
        if not _NUMBER.fullmatch(kind) or not value:
            raise self._source.error("expected TYPE=VALUE, such as 1=4,", token.position)
        return Attribute(
            int(kind), int(value) if _NUMBER.fullmatch(value) else value, attribute_set
        )

    def _resolve_attribute_set(self, token: _PqfToken) -> str:
        if _OID.fullmatch(token.text):
            return token.text
        name = token.text.lower().replace("-", "").removesuffix("attset")
        if name not in _ATTRIBUTE_SETS:
            problem = f"unknown attribute set {excerpt(token.text)}"
            raise self._source.error(problem, token.position, Condition.UNSUPPORTED_ATTRIBUTE_SET)
        return _ATTRIBUTE_SETS[name]

    def _read_choice(self, description: str, *choices: str) -> str:
        token = self._take(description)
        if token.text not in choices:
            raise self._source.error(
                f"expected {description} ({', '.join(choices)})", token.position
            )
        return token.text

    def _read_number(self, description: str) -> int:
        token = self._take(description)
        if not _NUMBER.fullmatch(token.text):
            raise self._source.error(f"expected a number for {description}", token.position)
        return int(token.text)

    def _take(self, description: str) -> _PqfToken:
        """Consume the next token. If the text has ended, the error expects `description`."""
        text, start = self._source.text, self._skip_space()
        if start == len(text):
            raise self._source.error(f"expected {description}", start)
        if not (match := _TOKEN.match(text, start)):
            problem = "a backslash ends the query" if text[start] == "\\" else "unclosed quotation"
            raise self._source.error(problem, start)
        self._position = match.end()
        keyword = match[3] if text[start] == "@" else ""
        return _PqfToken(_unescape(match[1] or match[2] or match[3] or ""), keyword, start)

    def _skip_space(self) -> int:
        match = _SPACE.match(self._source.text, self._position)
        return match.end() if match else self._position

    def _expect_end(self) -> None:
        if (position := self._skip_space()) < len(self._source.text):
            problem = "text follows a complete query (quote a term of several words)"
            raise self._source.error(problem, position)
