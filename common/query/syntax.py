"""What the query languages share: their error, their bounds and their tokens."""

from collections import deque
from collections.abc import Callable
from typing import Literal, NamedTuple

from msgspec import Struct

from common.model.diagnostics import Condition, DiagnosticError

_CONTEXT = 60  # characters shown on each side of a fault


class QueryParseError(DiagnosticError):
    """A query that cannot be read. `position` is the offset of the fault in `query`, from 0."""

    def __init__(
        self, problem: str, query: str, position: int, condition: int = Condition.MALFORMED_QUERY
    ) -> None:
        super().__init__(condition, f"{problem} at character {position + 1}")
        self.problem = problem
        self.query = query
        self.position = position

    def __str__(self) -> str:
        return self.diagnostic.addinfo

    def pointer(self) -> str:
        """Two lines, safe to print: the query around the fault, and a caret under it."""
        start = max(0, self.position - _CONTEXT)
        excerpt = self.query[start : self.position + _CONTEXT]
        shown = "".join(character if character.isprintable() else " " for character in excerpt)
        return f"{shown}\n{' ' * (self.position - start)}^"


class QueryLimits(Struct, frozen=True):
    """How large a query may be. No parser recurses, so depth costs no stack."""

    characters: int = 65_536
    depth: int = 1_000
    terms: int = 1_000


DEFAULT_LIMITS = QueryLimits()


class QueryText:
    """The text being parsed, which makes the errors and keeps the count of terms."""

    def __init__(self, text: str, bounds: QueryLimits) -> None:
        self.text = text
        self.bounds = bounds
        self._terms = 0
        if len(text) > bounds.characters:
            problem = f"the query is longer than {bounds.characters} characters"
            raise self.error(problem, bounds.characters, Condition.TOO_MANY_CHARACTERS_IN_SEARCH)

    def error(
        self, problem: str, position: int, condition: int = Condition.MALFORMED_QUERY
    ) -> QueryParseError:
        return QueryParseError(problem, self.text, position, condition)

    def count_terms(self, position: int, terms: int = 1) -> None:
        self._terms += terms
        if self._terms > self.bounds.terms:
            problem = f"the query has more than {self.bounds.terms} terms"
            raise self.error(problem, position, Condition.TOO_MANY_BOOLEAN_OPERATORS)

    def check_depth(self, depth: int, position: int) -> None:
        if depth > self.bounds.depth:
            problem = f"the query is nested more than {self.bounds.depth} deep"
            raise self.error(problem, position, Condition.TOO_MANY_BOOLEAN_OPERATORS)


class QueryToken(NamedTuple):
    kind: Literal["symbol", "quoted", "word", "end"]
    text: str  # without its quotes
    position: int
    end: int = 0  # where the next token may start

    @property
    def is_string(self) -> bool:
        return self.kind in ("word", "quoted")

    @property
    def bare(self) -> str:
        """The token as a keyword or a symbol, which nothing in quotes is."""
        return "" if self.kind == "quoted" else self.text.lower()


class TokenStream:
    """Tokens read on demand, so that a query past a bound is refused without reading the rest."""

    def __init__(self, read_from: Callable[[int], QueryToken]) -> None:
        self._read_from = read_from
        self._position = 0
        self._ahead: deque[QueryToken] = deque()

    def peek(self, distance: int = 0) -> QueryToken:
        while len(self._ahead) <= distance:
            self._ahead.append(self._read_from(self._position))
            self._position = self._ahead[-1].end
        return self._ahead[distance]

    def take(self) -> QueryToken:
        self.peek()
        return self._ahead.popleft()


def excerpt(text: str) -> str:
    """A user's text, quoted and short enough for a message."""
    return repr(text if len(text) <= _CONTEXT else text[:_CONTEXT] + "…")
