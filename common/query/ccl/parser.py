"""CCL's tokens and grammar: the find and scan commands, and how operands bind."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from functools import partial, reduce

from common.model.diagnostics import Condition
from common.model.query import Boolean, Distance, Operator, Proximity, Query, SetName, Term
from common.query.attributes import COMPARISONS
from common.query.ccl import terms
from common.query.ccl.indexes import CclIndex, CclIndexTable, bundled_indexes
from common.query.ccl.terms import unanchored
from common.query.syntax import (
    DEFAULT_LIMITS,
    QueryLimits,
    QueryText,
    QueryToken,
    TokenStream,
    excerpt,
)

# A quotation may be in the curly quotes that word processors and phones put in.
_TOKEN = re.compile(
    r"""\s*+(?:
        (<=|>=|<>|[()=<>,])
      | ("(?:[^"\\]|\\.|"")*+"|“[^”]*+”)
      | ((?:[^\s()=<>,"“\\]|\\.?)++)
      | (["“])
      | \Z)""",
    re.S | re.X,
)


def quote(text: str) -> str:
    """`text` as one CCL term, in which nothing is an operator, an index name or a mask."""
    return '"' + re.sub(r'["\\]', r"\\\g<0>", text) + '"'


def read_token(source: QueryText, position: int) -> QueryToken:
    found = _TOKEN.match(source.text, position)
    if not found or not found.lastindex:
        return QueryToken("end", "", len(source.text), len(source.text))
    start, end = found.span(found.lastindex)
    if found[4]:
        raise source.error("unclosed quotation", start)
    if found[2]:
        return QueryToken(
            "quoted", re.sub(r'\\(.)|"(")', r"\1\2", found[2][1:-1], flags=re.S), start, end
        )
    return QueryToken("symbol" if found[1] else "word", found[1] or found[3], start, end)


Alternatives = tuple[Query, ...]  # one for each of the index names on a term
_Pending = tuple[Query, Operator] | None


@dataclass
class _CclGroup:
    """The whole query, or what has been read since an opening parenthesis."""

    indexes: tuple[CclIndex, ...]  # for terms that name none
    relation: str = "="
    position: int = 0
    named: bool = False  # index names stood before the parenthesis
    operator: Operator | Distance = "and"  # before the next operand
    stands_alone: bool = False  # its first operand does not continue what came before it
    _runs: _Pending = None  # the runs that have ended
    _run: _Pending = None  # the terms since the last index name
    _last: Alternatives = ()
    _run_is_over: bool = False

    def add(self, operand: Alternatives, *, named: bool, alone: bool = False) -> None:
        """A `named` operand starts a run, and one that stands `alone` is a run by itself."""
        if not self._last:
            self.stands_alone = named or alone
        elif isinstance(self.operator, Distance):
            operand = _near(self._last, operand, self.operator)
        else:
            run = _joined(self._run, _either(self._last))
            # "a not SU b not c" takes away both b and c.
            negated = self._runs is not None and self._runs[1] == "not" and self.operator != "or"
            if named or alone or negated or self._run_is_over:
                self._runs, self._run = (_joined(self._runs, run), self.operator), None
            else:
                self._run = run, self.operator
        self._last, self._run_is_over = operand, alone

    def query(self) -> Query:
        return _joined(self._runs, _joined(self._run, _either(self._last)))


def _joined(pending: _Pending, right: Query) -> Query:
    return Boolean(pending[1], pending[0], right) if pending else right


def _either(alternatives: Alternatives) -> Query:
    return reduce(partial(Boolean, "or"), alternatives)


def _near(left: Alternatives, right: Alternatives, distance: Distance) -> Alternatives:
    if len(left) != len(right):
        left, right = (_either(left),), (_either(right),)
    return tuple(
        Proximity(unanchored(one), unanchored(other), distance)
        for one, other in zip(left, right, strict=True)
    )


_BOOLEANS: dict[str, Operator] = {"and": "and", "or": "or", "not": "not"}
_WORDED_COMPARISONS = {"lt": "<", "le": "<=", "eq": "=", "ge": ">=", "gt": ">", "ne": "<>"}
_PROXIMITY = re.compile(r"(within|near|[!%]|[wn](?=/?[0-9]))(?:/?([0-9]{1,9})([cw])?)?")
_UNITS = {"c": 1, "characters": 1, "w": 2, "words": 2}
_SET = re.compile("s([0-9]{1,9})")
_MAX_INDEX_NAMES = 32
DEFAULT_DISTANCE = Distance(5)


@dataclass(frozen=True)
class FindCommand:
    query: Query


@dataclass(frozen=True)
class ScanCommand:
    start: Term
    index: CclIndex


def parse(
    text: str,
    table: CclIndexTable | None = None,
    *,
    sets: Mapping[str, str] | None = None,
    distance: Distance = DEFAULT_DISTANCE,
    bounds: QueryLimits = DEFAULT_LIMITS,
) -> Query:
    """A search, with or without `find` before it. Raises `QuerySyntaxError`.

    `sets` maps what a user calls a set ("3" for `s3`) to its name on the server; without it
    they are the same. `distance` is the length and unit of `within` and `near` if none is given.
    """
    return _CclParser(QueryText(text, bounds), table or bundled_indexes(), sets, distance).find()


def parse_command(
    text: str,
    table: CclIndexTable | None = None,
    *,
    sets: Mapping[str, str] | None = None,
    distance: Distance = DEFAULT_DISTANCE,
    bounds: QueryLimits = DEFAULT_LIMITS,
) -> FindCommand | ScanCommand:
    """As `parse`, but it also reads `scan`."""
    return _CclParser(QueryText(text, bounds), table or bundled_indexes(), sets, distance).command()


class _CclParser:
    def __init__(
        self,
        source: QueryText,
        table: CclIndexTable,
        sets: Mapping[str, str] | None,
        distance: Distance,
    ) -> None:
        self._source, self._table, self._sets, self._distance = source, table, sets, distance
        tokens = TokenStream(lambda position: read_token(source, position))
        self._peek, self._take = tokens.peek, tokens.take

    def command(self) -> FindCommand | ScanCommand:
        if not self._verb("scan", "s"):
            return FindCommand(self.find())
        position = self._peek().position
        indexes = self._names(term_optional=True) or (self._table.default,)
        if len(indexes) > 1:
            raise self._source.error("a scan takes one index", position)
        if self._peek().bare == "=":
            self._take()
        words = []
        while self._peek().kind != "end":
            words.append(self._take())
        return ScanCommand(terms.scan_start(indexes[0], words), indexes[0])

    def find(self) -> Query:
        self._verb("find", "f")
        groups = [_CclGroup((self._table.default,))]
        while True:
            group = groups[-1]
            if (earlier := self._set()) is not None:
                group.add((earlier,), named=False, alone=True)
            else:
                named = self._qualify(group)
                if self._peek().bare == "(":
                    position = self._take().position
                    self._source.check_depth(len(groups), position)
                    groups.append(_CclGroup(group.indexes, group.relation, position, named))
                    continue
                group.add(self._term(group), named=named)
            while len(groups) > 1 and self._peek().bare == ")":
                self._take()
                inner = groups.pop()
                alone = inner.stands_alone and not inner.named
                groups[-1].add((inner.query(),), named=inner.named, alone=alone)
            if self._peek().kind == "end":
                if len(groups) > 1:
                    raise self._source.error("unclosed parenthesis", groups[-1].position)
                return groups[0].query()
            groups[-1].operator = self._operator()

    def _verb(self, *spellings: str) -> bool:
        if found := self._peek().bare in spellings and self._peek(1).bare not in COMPARISONS:
            self._take()
        return found

    def _set(self) -> SetName | None:
        token = self._peek()
        if token.bare == "set" and self._peek(1).bare == "=" and self._peek(2).is_string:
            name = [self._take() for _ in range(3)][-1].text
        elif (numbered := _SET.fullmatch(token.bare)) and self._ends_term(self._peek(1)):
            self._take()
            name = numbered[1]
        else:
            return None
        self._source.count_terms(token.position)
        if self._sets is not None and name not in self._sets:
            problem = f"there is no result set {excerpt(name)}"
            raise self._source.error(problem, token.position, Condition.RESULT_SET_DOES_NOT_EXIST)
        return SetName(name if self._sets is None else self._sets[name])

    def _qualify(self, group: _CclGroup) -> bool:
        """Read index names and a relation, which then hold for the terms that follow."""
        if indexes := self._names():
            group.indexes, group.relation = indexes, "="
        word = self._peek().bare
        if word in COMPARISONS and (indexes or group.indexes != (self._table.default,)):
            group.relation = self._take().text
        elif word in _WORDED_COMPARISONS and all(index.ordered for index in group.indexes):
            group.relation = _WORDED_COMPARISONS[self._take().bare]
        return bool(indexes)

    def _names(self, term_optional: bool = False) -> tuple[CclIndex, ...]:
        if listed := self._names_before_a_relation():
            return listed
        first, following = self._peek(), self._peek(1)
        index = self._table.get(first.bare)
        if index and term_optional and following.kind == "end":
            self._take()
            return (index,)
        if not index or not (index.form or first.text.isupper()) or not self._term_follows(0):
            return ()
        self._take()
        indexes = [index]
        while len(indexes) < _MAX_INDEX_NAMES:
            comma = self._peek().bare == ","
            token = self._peek(comma)
            index = self._table.get(token.bare)
            # So "TI au bonheur" has one name, and "ti au bonheur" two.
            alike = comma or token.text.isupper() == first.text.isupper()
            if not (index and index.form == "code" and alike and self._term_follows(comma)):
                break
            for _ in range(comma + 1):
                self._take()
            indexes.append(index)
        return tuple(indexes)

    def _names_before_a_relation(self) -> tuple[CclIndex, ...]:
        """Words that a relation follows can only be names."""
        names: list[QueryToken] = []
        for ahead in range(2 * _MAX_INDEX_NAMES):
            token = self._peek(ahead)
            if token.bare in COMPARISONS and names:
                known = [self._table.get(name.text) for name in names]
                if known[-1] and not all(known[-2:]):  # as in "TW cats DA >1993"
                    raise self._source.error("expected an operator", names[-1].position)
                indexes = tuple(map(self._index, names))
                for _ in range(ahead):
                    self._take()
                return indexes
            if token.kind == "word" and not self._ends_term(token):
                names.append(token)
            elif token.bare != ",":
                break
        return ()

    def _index(self, token: QueryToken) -> CclIndex:
        if index := self._table.get(token.text):
            return index
        close = get_close_matches(token.text[:40].upper(), self._table.indexes, 1, 0.75)
        problem = f"unknown index {excerpt(token.text)}" + "".join(f" (is it {n}?)" for n in close)
        raise self._source.error(problem, token.position, Condition.UNSUPPORTED_USE_ATTRIBUTE)

    def _term(self, group: _CclGroup) -> Alternatives:
        first = self._peek()
        if not first.is_string or first.bare in _BOOLEANS:
            raise self._source.error("expected a term", first.position)
        self._source.count_terms(first.position, len(group.indexes))
        words = [self._take()]
        while not self._ends_term(token := self._peek()) and (token.is_string or token.bare == ","):
            words.append(self._take())
        if not any(word.text.strip() for word in words):
            raise self._source.error("the term is empty", first.position)
        return tuple(terms.search(self._table, i, group.relation, words) for i in group.indexes)

    def _ends_term(self, token: QueryToken) -> bool:
        if token.kind == "end" or token.bare == ")" or token.bare in _BOOLEANS:
            return True
        return bool(_PROXIMITY.fullmatch(token.bare))

    def _operator(self) -> Operator | Distance:
        token = self._take()
        if token.bare == "and" and self._peek().bare == "not":
            token = self._take()
        if token.bare in _BOOLEANS:
            return _BOOLEANS[token.bare]
        if not (found := _PROXIMITY.fullmatch(token.bare)):
            problem = "unopened parenthesis" if token.bare == ")" else "expected an operator"
            raise self._source.error(problem, token.position)
        name, length, unit = found.groups()
        if name in "!%":
            length, unit = length or "1", unit or "w"
        elif not length and re.fullmatch("[0-9]{1,9}", self._peek().bare) and self._term_follows(0):
            length = self._take().text
            if len(self._peek().bare) > 1 and self._peek().bare in _UNITS and self._term_follows(0):
                unit = self._take().bare
        return Distance(
            int(length) if length else self._distance.length,
            ordered=name[0] in "w!",
            unit=_UNITS[unit] if unit else self._distance.unit,
        )

    def _term_follows(self, ahead: int) -> bool:
        """Whether a term comes after that token. "SU near east" and "TW n95" have no operator."""
        following = self._peek(ahead + 1)
        if following.bare[:1].isalpha() and _PROXIMITY.fullmatch(following.bare):
            return True
        return not self._ends_term(following)
