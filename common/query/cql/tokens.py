"""CQL's tokens and modifiers, and the errors that point at them."""

import re
from enum import Enum
from typing import NamedTuple

from common.model.diagnostics import Condition
from common.query.syntax import QueryParseError, QueryToken, TokenStream, excerpt

COMPARISON_SYMBOLS = ("=", "==", "<", "<=", ">", ">=", "<>")

_TOKEN = re.compile(
    r'\s*+(?:(==|<=|>=|<>|[()/=<>])|("(?:[^"\\]|\\.)*+")|([^\s()/=<>"]++)|(")|\Z)', re.S
)
_MAX_MODIFIERS = 32


class CqlFault(Enum):
    """What can be wrong with a CQL query: its SRU diagnostic number, and its Bib-1 condition."""

    SYNTAX = 10, Condition.MALFORMED_QUERY
    PARENTHESES = 13, Condition.MALFORMED_QUERY
    QUOTES = 14, Condition.MALFORMED_QUERY
    CONTEXT_SET = 15, Condition.UNSUPPORTED_ATTRIBUTE_SET
    INDEX = 16, Condition.UNSUPPORTED_USE_ATTRIBUTE
    RELATION = 19, Condition.UNSUPPORTED_RELATION_ATTRIBUTE
    RELATION_MODIFIER = 20, Condition.UNSUPPORTED_RELATION_ATTRIBUTE
    MODIFIER_COMBINATION = 21, Condition.UNSUPPORTED_ATTRIBUTE_COMBINATION
    RELATION_AND_INDEX = 22, Condition.UNSUPPORTED_ATTRIBUTE_COMBINATION
    ESCAPE = 26, Condition.MALFORMED_SEARCH_TERM
    EMPTY_TERM = 27, Condition.MALFORMED_SEARCH_TERM
    ANCHOR_POSITION = 32, Condition.UNSUPPORTED_POSITION_ATTRIBUTE
    PROXIMITY_RELATION = 40, Condition.UNSUPPORTED_PROXIMITY_RELATION
    PROXIMITY_DISTANCE = 41, Condition.UNSUPPORTED_DISTANCE_FOR_PROXIMITY
    PROXIMITY_UNIT = 42, Condition.UNSUPPORTED_PROXIMITY_UNIT
    PROXIMITY_COMBINATION = 44, Condition.OPERATOR_UNSUPPORTED
    BOOLEAN_MODIFIER = 46, Condition.OPERATOR_UNSUPPORTED
    SORT_SEQUENCE = 82, Condition.CANNOT_SORT_ACCORDING_TO_SEQUENCE
    SORT_KEYS = 84, Condition.TOO_MANY_SORT_KEYS
    SORT_DIRECTION = 90, Condition.ILLEGAL_SORT_RELATION
    SORT_CASE = 91, Condition.ILLEGAL_CASE_VALUE
    SORT_MISSING = 92, Condition.UNSUPPORTED_MISSING_DATA_ACTION


class CqlError(QueryParseError):
    """A CQL query that is malformed or unsupported.

    `subject` is the name that is not supported, which SRU gives as the diagnostic's details.
    """

    def __init__(
        self, fault: CqlFault, problem: str, query: str, position: int, subject: str = ""
    ) -> None:
        self.sru_number, condition = fault.value
        self.subject = subject
        super().__init__(problem, query, position, condition)


class CqlModifier(NamedTuple):
    """A `/name` or `/name=value` after a relation, a Boolean or a sort key."""

    name: QueryToken
    comparison: str = ""
    value: str = ""


class CqlTokens(TokenStream):
    """A CQL query's tokens. A quoted one keeps its backslashes, and starts after its quote."""

    def __init__(self, text: str) -> None:
        super().__init__(self._read)
        self._text = text

    def take_string(self, expected: str) -> QueryToken:
        """Consume a word or a quotation. `expected` describes it in the error if none is next."""
        if not (token := self.take()).is_string:
            raise self.error(CqlFault.SYNTAX, f"expected {expected}", token.position)
        return token

    def take_modifiers(self) -> tuple[CqlModifier, ...]:
        modifiers: list[CqlModifier] = []
        while self.peek().bare == "/":
            if len(modifiers) == _MAX_MODIFIERS:
                raise self.error(CqlFault.SYNTAX, "too many modifiers", self.peek().position)
            self.take()
            name = self.take_string("a modifier")
            if self.peek().bare in COMPARISON_SYMBOLS:
                modifiers.append(
                    CqlModifier(name, self.take().text, self.take_string("a value").text)
                )
            else:
                modifiers.append(CqlModifier(name))
        return tuple(modifiers)

    def error(self, fault: CqlFault, problem: str, position: int) -> CqlError:
        return CqlError(fault, problem, self._text, position)

    def unsupported(self, fault: CqlFault, what: str, token: QueryToken) -> CqlError:
        problem = f"unsupported {what} {excerpt(token.text)}"
        return CqlError(fault, problem, self._text, token.position, token.text)

    def _read(self, position: int) -> QueryToken:
        match = _TOKEN.match(self._text, position)
        if not match or not match.lastindex:
            return QueryToken("end", "", len(self._text), len(self._text))
        start, end = match.span(match.lastindex)
        symbol, quoted, word, stray_quote = match.groups()
        if stray_quote:
            raise self.error(CqlFault.QUOTES, "unclosed quotation", start)
        if quoted:
            return QueryToken("quoted", quoted[1:-1], start + 1, end)
        return QueryToken("symbol" if symbol else "word", symbol or word, start, end)
