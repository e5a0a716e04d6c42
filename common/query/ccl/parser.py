"""CCL's tokens and grammar: the find and scan commands, and how operands bind."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from functools import partial, reduce

from common.model.diagnostics import Condition
from common.model.query import Boolean, Distance, Operator, Proximity, Query, SetName, Term
from common.query.attributes import COMPARISONS
from common.query.ccl.indexes import CclIndex, CclIndexTable, bundled_indexes
from common.query.ccl.terms import build_query, build_scan_term, without_anchors
from common.query.syntax import (
    DEFAULT_LIMITS,
    ParseErrorKind,
    QueryLimits,
    QueryParseError,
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
_BOOLEANS: dict[str, Operator] = {"and": "and", "or": "or", "not": "not"}
_COMPARISON_WORDS = {"lt": "<", "le": "<=", "eq": "=", "ge": ">=", "gt": ">", "ne": "<>"}
_PROXIMITY = re.compile(r"(within|near|[!%]|[wn](?=/?[0-9]))(?:/?([0-9]{1,9})([cw])?)?")
_UNITS = {"c": 1, "characters": 1, "w": 2, "words": 2}
_SET = re.compile("s([0-9]{1,9})")
_MAX_INDEX_NAMES = 32
_PROBLEMS = {
    ParseErrorKind.UNCLOSED_PARENTHESIS: "unclosed parenthesis",
    ParseErrorKind.UNOPENED_PARENTHESIS: "unopened parenthesis",
    ParseErrorKind.EXPECTED_TERM: "expected a term",
    ParseErrorKind.EXPECTED_OPERATOR: "expected an operator",
    ParseErrorKind.EMPTY_TERM: "the term is empty",
}
DEFAULT_DISTANCE = Distance(5)


Alternatives = tuple[Query, ...]  # one for each of the index names on a term
_PendingBoolean = tuple[Query, Operator] | None  # a left operand and its operator


@dataclass(frozen=True)
class FindCommand:
    """A parsed search."""

    query: Query


@dataclass(frozen=True)
class ScanCommand:
    """A parsed `scan`: the term to start from, and the index that it named."""

    start: Term
    index: CclIndex


def parse(
    text: str,
    table: CclIndexTable | None = None,
    *,
    sets: Mapping[str, str] | None = None,
    distance: Distance = DEFAULT_DISTANCE,
    limits: QueryLimits = DEFAULT_LIMITS,
) -> Query:
    """Parse a search, with or without `find` before it. Raises `QueryParseError`.

    `sets` maps what a user calls a set ("3" for `s3`) to its name on the server; without it
    they are the same. `distance` is the length and unit of `within` and `near` if none is given.
    """
    parser = _CclParser(QueryText(text, limits), table or bundled_indexes(), sets, distance)
    return parser.read_find()


def parse_command(
    text: str,
    table: CclIndexTable | None = None,
    *,
    sets: Mapping[str, str] | None = None,
    distance: Distance = DEFAULT_DISTANCE,
    limits: QueryLimits = DEFAULT_LIMITS,
) -> FindCommand | ScanCommand:
    """As `parse`, but it also reads `scan`."""
    parser = _CclParser(QueryText(text, limits), table or bundled_indexes(), sets, distance)
    return parser.read_command()


def quote(text: str) -> str:
    """`text` as one CCL term, in which nothing is an operator, an index name or a mask."""
    return '"' + re.sub(r'["\\]', r"\\\g<0>", text) + '"'


def _read_token(source: QueryText, position: int) -> QueryToken:
    match = _TOKEN.match(source.text, position)
    if not match or not match.lastindex:
        return QueryToken("end", "", len(source.text), len(source.text))
    start, end = match.span(match.lastindex)
    symbol, quoted, word, stray_quote = match.groups()
    if stray_quote:
        raise source.error("unclosed quotation", start, kind=ParseErrorKind.UNCLOSED_QUOTATION)
    if quoted:
        text = re.sub(r'\\(.)|"(")', r"\1\2", quoted[1:-1], flags=re.S)
        return QueryToken("quoted", text, start, end)
    return QueryToken("symbol" if symbol else "word", symbol or word, start, end)


@dataclass
class _CclGroup:
    """The whole query, or what has been read since an opening parenthesis.

    A run is the terms under one index name. Proximity binds first, then the operators within each
    run, and then those between runs, from left to right.
    """

    indexes: tuple[CclIndex, ...]  # for terms that name none
    relation: str = "="
    position: int = 0
    qualified: bool = False  # index names stood before the parenthesis
    operator: Operator | Distance = "and"  # before the next operand
    starts_new_run: bool = False  # its first operand is qualified or standalone
    _finished_runs: _PendingBoolean = None
    _current_run: _PendingBoolean = None  # without its last operand
    _last_operand: Alternatives = ()
    _run_is_over: bool = False

    def add(self, operand: Alternatives, *, qualified: bool, standalone: bool = False) -> None:
        """Join an operand on. A `qualified` one starts a run; a `standalone` one is a whole run."""
        if not self._last_operand:
            self.starts_new_run = qualified or standalone
        elif isinstance(self.operator, Distance):
            operand = _proximities(self._last_operand, operand, self.operator)
        else:
            run = _apply_pending(self._current_run, _any_of(self._last_operand))
            # "a not SU b not c" takes away both b and c.
            negated = (
                self._finished_runs is not None
                and self._finished_runs[1] == "not"
                and self.operator != "or"
            )
            if qualified or standalone or negated or self._run_is_over:
                self._finished_runs = _apply_pending(self._finished_runs, run), self.operator
                self._current_run = None
            else:
                self._current_run = run, self.operator
        self._last_operand, self._run_is_over = operand, standalone

    def query(self) -> Query:
        return _apply_pending(
            self._finished_runs, _apply_pending(self._current_run, _any_of(self._last_operand))
        )


def _apply_pending(pending: _PendingBoolean, right: Query) -> Query:
    return Boolean(pending[1], pending[0], right) if pending else right


def _any_of(alternatives: Alternatives) -> Query:
    return reduce(partial(Boolean, "or"), alternatives)


def _proximities(left: Alternatives, right: Alternatives, distance: Distance) -> Alternatives:
    """Pair the operands index by index, or if their counts differ, as two ORs."""
    if len(left) != len(right):
        left, right = (_any_of(left),), (_any_of(right),)
    return tuple(
        Proximity(without_anchors(one), without_anchors(other), distance)
        for one, other in zip(left, right, strict=True)
    )


class _CclParser:
    def __init__(
        self,
        source: QueryText,
        table: CclIndexTable,
        sets: Mapping[str, str] | None,
        distance: Distance,
    ) -> None:
        self._source, self._table, self._sets, self._distance = source, table, sets, distance
        tokens = TokenStream(lambda position: _read_token(source, position))
        self._peek, self._take = tokens.peek, tokens.take

    def read_command(self) -> FindCommand | ScanCommand:
        if not self._read_verb("scan", "s"):
            return FindCommand(self.read_find())
        position = self._peek().position
        indexes = self._read_indexes(term_optional=True) or (self._table.default,)
        if len(indexes) > 1:
            raise self._source.error("a scan takes one index", position)
        if self._peek().bare == "=":
            self._take()
        words = []
        while self._peek().kind != "end":
            words.append(self._take())
        return ScanCommand(build_scan_term(indexes[0], words), indexes[0])

    def read_find(self) -> Query:
        self._read_verb("find", "f")
        groups = [_CclGroup((self._table.default,))]
        while True:
            group = groups[-1]
            if (set_name := self._read_set_name()) is not None:
                group.add((set_name,), qualified=False, standalone=True)
            else:
                qualified = self._read_qualifiers(group)
                if self._peek().bare == "(":
                    position = self._take().position
                    self._source.check_depth(len(groups), position)
                    groups.append(_CclGroup(group.indexes, group.relation, position, qualified))
                    continue
                group.add(self._read_term(group), qualified=qualified)
            while len(groups) > 1 and self._peek().bare == ")":
                self._take()
                inner = groups.pop()
                standalone = inner.starts_new_run and not inner.qualified
                groups[-1].add((inner.query(),), qualified=inner.qualified, standalone=standalone)
            if self._peek().kind == "end":
                if len(groups) > 1:
                    raise self._error(ParseErrorKind.UNCLOSED_PARENTHESIS, groups[-1].position)
                return groups[0].query()
            groups[-1].operator = self._read_operator()

    def _read_verb(self, *spellings: str) -> bool:
        """Consume the command word, if it is next and is not an index name before a relation."""
        if found := self._peek().bare in spellings and self._peek(1).bare not in COMPARISONS:
            self._take()
        return found

    def _read_set_name(self) -> SetName | None:
        token = self._peek()
        if token.bare == "set" and self._peek(1).bare == "=" and self._peek(2).is_string:
            self._skip(2)
            name = self._take().text
        elif (numbered := _SET.fullmatch(token.bare)) and self._ends_term(self._peek(1)):
            self._take()
            name = numbered[1]
        else:
            return None
        self._source.count_terms(token.position)
        if self._sets is not None and name not in self._sets:
            quoted = excerpt(name)
            problem, details = f"there is no result set {quoted}", {"quoted": quoted}
            condition, kind = Condition.RESULT_SET_DOES_NOT_EXIST, ParseErrorKind.UNKNOWN_SET
            raise self._source.error(problem, token.position, condition, kind=kind, details=details)
        return SetName(name if self._sets is None else self._sets[name])

    def _read_qualifiers(self, group: _CclGroup) -> bool:
        """Consume index names and a relation for the terms that follow. True if it had names."""
        if indexes := self._read_indexes():
            group.indexes, group.relation = indexes, "="
        word = self._peek().bare
        if word in COMPARISONS and (indexes or group.indexes != (self._table.default,)):
            group.relation = self._take().text
        elif word in _COMPARISON_WORDS and all(index.ordered for index in group.indexes):
            group.relation = _COMPARISON_WORDS[self._take().bare]
        return bool(indexes)

    def _read_indexes(self, term_optional: bool = False) -> tuple[CclIndex, ...]:
        """Consume the index names that come next, if any do."""
        if indexes := self._read_indexes_before_relation():
            return indexes
        first, following = self._peek(), self._peek(1)
        if not (index := self._table.get(first.bare)):
            return ()
        if term_optional and following.kind == "end":
            self._take()
            return (index,)
        if not (index.form or first.text.isupper()) or not self._term_follows(0):
            return ()
        self._take()
        return index, *self._read_further_codes(capitals=first.text.isupper())

    def _read_further_codes(self, capitals: bool) -> list[CclIndex]:
        """Consume the index codes after a first name. Each needs a comma, or that name's case."""
        indexes: list[CclIndex] = []
        while len(indexes) < _MAX_INDEX_NAMES - 1:
            commas = int(self._peek().bare == ",")
            token = self._peek(commas)
            index = self._table.get(token.bare)
            # So "TI au bonheur" has one name, and "ti au bonheur" two.
            continues = commas or token.text.isupper() == capitals
            if not (index and index.form == "code" and continues and self._term_follows(commas)):
                break
            self._skip(commas + 1)
            indexes.append(index)
        return indexes

    def _read_indexes_before_relation(self) -> tuple[CclIndex, ...]:
        """Consume the words that a relation follows, which can only be index names."""
        names: list[QueryToken] = []
        for ahead in range(2 * _MAX_INDEX_NAMES):
            token = self._peek(ahead)
            if token.bare in COMPARISONS and names:
                known = [self._table.get(name.text) for name in names]
                if known[-1] and not all(known[-2:]):  # as in "TW cats DA >1993"
                    raise self._error(ParseErrorKind.EXPECTED_OPERATOR, names[-1].position)
                indexes = tuple(map(self._look_up_index, names))
                self._skip(ahead)
                return indexes
            if token.kind == "word" and not self._ends_term(token):
                names.append(token)
            elif token.bare != ",":
                break
        return ()

    def _look_up_index(self, token: QueryToken) -> CclIndex:
        if index := self._table.get(token.text):
            return index
        quoted = excerpt(token.text)
        problem, details = f"unknown index {quoted}", {"quoted": quoted, "name": quoted[1:-1]}
        if close := get_close_matches(token.text[:40].upper(), self._table.indexes, 1, 0.75):
            problem += f" (is it {close[0]}?)"
            details["close"] = close[0]
        condition, kind = Condition.UNSUPPORTED_USE_ATTRIBUTE, ParseErrorKind.UNKNOWN_INDEX
        raise self._source.error(problem, token.position, condition, kind=kind, details=details)

    def _read_term(self, group: _CclGroup) -> Alternatives:
        first = self._peek()
        if not first.is_string or first.bare in _BOOLEANS:
            raise self._error(ParseErrorKind.EXPECTED_TERM, first.position)
        self._source.count_terms(first.position, len(group.indexes))
        words = [self._take()]
        while not self._ends_term(token := self._peek()) and (token.is_string or token.bare == ","):
            words.append(self._take())
        if not any(word.text.strip() for word in words):
            raise self._error(ParseErrorKind.EMPTY_TERM, first.position)
        return tuple(
            build_query(self._table, index, group.relation, words) for index in group.indexes
        )

    def _ends_term(self, token: QueryToken) -> bool:
        if token.kind == "end" or token.bare == ")" or token.bare in _BOOLEANS:
            return True
        return bool(_PROXIMITY.fullmatch(token.bare))

    def _read_operator(self) -> Operator | Distance:
        token = self._take()
        if token.bare == "and" and self._peek().bare == "not":
            token = self._take()
        if token.bare in _BOOLEANS:
            return _BOOLEANS[token.bare]
        if proximity := _PROXIMITY.fullmatch(token.bare):
            return self._read_distance(*proximity.groups())
        if token.bare == ")":
            raise self._error(ParseErrorKind.UNOPENED_PARENTHESIS, token.position)
        raise self._error(ParseErrorKind.EXPECTED_OPERATOR, token.position)

    def _read_distance(self, name: str, length: str | None, unit: str | None) -> Distance:
        """A proximity operator's distance. Its length and unit are in its token, or follow it."""
        if name in "!%":
            length, unit = length or "1", unit or "w"
        elif not length and re.fullmatch("[0-9]{1,9}", self._peek().bare) and self._term_follows(0):
            length = self._take().text
            if self._peek().bare in ("characters", "words") and self._term_follows(0):
                unit = self._take().bare
        return Distance(
            int(length) if length else self._distance.length,
            ordered=name[0] in "w!",
            unit=_UNITS[unit] if unit else self._distance.unit,
        )

    def _term_follows(self, ahead: int) -> bool:
        """Whether a term follows `peek(ahead)`. In "SU near east" and "TW n95", one does."""
        following = self._peek(ahead + 1)
        if following.bare[:1].isalpha() and _PROXIMITY.fullmatch(following.bare):
            return True
        return not self._ends_term(following)

    def _skip(self, count: int) -> None:
        for _ in range(count):
            self._take()

    def _error(self, kind: ParseErrorKind, position: int) -> QueryParseError:
        return self._source.error(_PROBLEMS[kind], position, kind=kind)
