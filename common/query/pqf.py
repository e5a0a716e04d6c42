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


def parse(text: str, bounds: QueryLimits = DEFAULT_LIMITS) -> Query:
    """Raises `QuerySyntaxError`."""
    return _PqfParser(QueryText(text, bounds)).query()


def unparse(query: Query) -> str:
    """Text that parses back to `query`, here and in YAZ."""
    words: list[str] = []
    pending = [query]
    while pending:
        match node := pending.pop():
            case Term():
                words += [*_attribute_words(node.attributes), _quoted(node.text)]
            case SetName():
                words += ["@set", _quoted(node.name)]
            case Boolean():
                words.append(f"@{node.operator}")
                pending += [node.right, node.left]
            case Proximity(distance=far):
                words.append(
                    f"@prox {far.exclusion:d} {far.length} {far.ordered:d} {far.relation}"
                    f" k {far.unit}"
                )
                pending += [node.right, node.left]
    return " ".join(words)


def _attribute_words(attributes: tuple[Attribute, ...]) -> Iterator[str]:
    owner = BIB1
    for attribute in attributes:
        yield "@attr"
        if attribute.attribute_set != owner:
            yield (owner := attribute.attribute_set)
        yield _quoted(f"{attribute.type:d}={attribute.value}")


def _quoted(text: str) -> str:
    if re.fullmatch(r'[^\s"{}\\@\x00-\x1f]+', text):
        return text
    escaped = re.sub(r'["\\]|^@', r"\\\g<0>", text)
    return '"' + re.sub(r"[\x00-\x1f]", lambda found: f"\\x{ord(found[0]):02x}", escaped) + '"'


def _unescaped(text: str) -> str:
    """Escapes stand for bytes, which are read as UTF-8 if they can be."""
    if "\\" not in text:
        return text
    data = _ESCAPE.sub(_escaped_byte, text.encode(errors="replace"))
    try:
        return data.decode()
    except UnicodeDecodeError:
        stray = data.decode(errors="surrogateescape")
        return re.sub("[\udc80-\udcff]", lambda found: chr(ord(found[0]) - 0xDC00), stray)


def _escaped_byte(found: re.Match[bytes]) -> bytes:
    hexadecimal, octal, other = found.groups()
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
    attributes: dict[int, Attribute]
    left: Query | None = None


class _PqfParser:
    def __init__(self, source: QueryText) -> None:
        self._source = source
        self._position = 0
        self._default_set = BIB1

    def query(self) -> Query:
        stack: list[_PendingOperator] = []
        attributes: dict[int, Attribute] = {}
        token = self._take("a query")
        if token.keyword == "@attrset":
            self._default_set = self._attribute_set(self._take("an attribute set"))
            token = self._take("a query")
        while True:
            if token.keyword == "@attr":
                attribute = self._attribute(next(reversed(attributes.values()), None))
                attributes = dict(attributes)
                attributes.pop(attribute.type, None)
                attributes[attribute.type] = attribute
                self._source.check_depth(len(attributes), token.position)
            elif token.keyword == "@term":
                self._choice("a term type", *_TERM_TYPES)
            elif token.keyword in _OPERATORS or token.keyword == "@prox":
                stack.append(_PendingOperator(self._operator(token), attributes))
                self._source.check_depth(len(stack), token.position)
            else:
                node = self._operand(token, attributes)
                while stack and (left := stack[-1].left) is not None:
                    node = stack.pop().join(left, node)
                if not stack:
                    self._expect_end()
                    return node
                stack[-1].left, attributes = node, stack[-1].attributes
            token = self._take("a term")

    def _operand(self, token: _PqfToken, attributes: dict[int, Attribute]) -> Query:
        self._source.count_terms(token.position)
        if token.keyword == "@set":
            return SetName(self._take("a result set's name").text)
        if token.keyword == "@attrset":
            raise self._source.error("@attrset belongs at the start", token.position)
        return Term(token.text, tuple(attributes.values()))

    def _operator(self, token: _PqfToken) -> Callable[[Query, Query], Query]:
        if token.keyword in _OPERATORS:
            return partial(Boolean, _OPERATORS[token.keyword])
        exclusion = self._choice("the exclusion flag", "0", "1", "n", "void") == "1"
        length = self._number("a distance")
        ordered = self._choice("the order flag", "0", "1") == "1"
        relation = self._number("a relation")
        if self._choice("the kind of unit", "k", "known", "1", "p", "private", "2")[0] in "p2":
            condition = Condition.UNSUPPORTED_PROXIMITY_UNIT
            raise self._source.error("private units are not supported", token.position, condition)
        distance = Distance(length, ordered, relation, self._number("a unit"), exclusion)
        return lambda left, right: Proximity(left, right, distance)

    def _attribute(self, before: Attribute | None) -> Attribute:
        """As in YAZ, one that names no set has the set of the one before it."""
        token = self._take("TYPE=VALUE")
        owner = before.attribute_set if before else self._default_set
        if "=" not in token.text:
            owner, token = self._attribute_set(token), self._take("TYPE=VALUE")
        kind, _, value = token.text.partition("=")
        if not _NUMBER.fullmatch(kind) or not value:
            raise self._source.error("expected TYPE=VALUE, such as 1=4,", token.position)
        return Attribute(int(kind), int(value) if _NUMBER.fullmatch(value) else value, owner)

    def _attribute_set(self, token: _PqfToken) -> str:
        if _OID.fullmatch(token.text):
            return token.text
        name = token.text.lower().replace("-", "").removesuffix("attset")
        if name not in _ATTRIBUTE_SETS:
            problem = f"unknown attribute set {excerpt(token.text)}"
            raise self._source.error(problem, token.position, Condition.UNSUPPORTED_ATTRIBUTE_SET)
        return _ATTRIBUTE_SETS[name]

    def _choice(self, what: str, *choices: str) -> str:
        token = self._take(what)
        if token.text not in choices:
            raise self._source.error(f"expected {what} ({', '.join(choices)})", token.position)
        return token.text

    def _number(self, what: str) -> int:
        token = self._take(what)
        if not _NUMBER.fullmatch(token.text):
            raise self._source.error(f"expected a number for {what}", token.position)
        return int(token.text)

    def _take(self, what: str) -> _PqfToken:
        text, start = self._source.text, self._skip_space()
        if start == len(text):
            raise self._source.error(f"expected {what}", start)
        if not (found := _TOKEN.match(text, start)):
            problem = "a backslash ends the query" if text[start] == "\\" else "unclosed quotation"
            raise self._source.error(problem, start)
        self._position = found.end()
        keyword = found[3] if text[start] == "@" else ""
        return _PqfToken(_unescaped(found[1] or found[2] or found[3] or ""), keyword, start)

    def _skip_space(self) -> int:
        found = _SPACE.match(self._source.text, self._position)
        return found.end() if found else self._position

    def _expect_end(self) -> None:
        if (position := self._skip_space()) < len(self._source.text):
            problem = "text follows a complete query (quote a term of several words)"
            raise self._source.error(problem, position)
