"""What the query parsers share: their error, their size limits and their tokens."""

from collections import deque
from collections.abc import Callable, Mapping
from enum import Enum, auto
from typing import Literal, NamedTuple

from msgspec import Struct

from common.model.diagnostics import Condition, DiagnosticError

_EXCERPT_LENGTH = 60  # characters shown of a term, or on each side of an error


class ParseErrorKind(Enum):
    """The common mistakes in a CCL query, so that a caller can word or translate its own advice.

    An unknown name is in the error's `details`, as `quoted`. An index's is also there without its
    quotes, as `name`, and `close` is a known index with a similar name, if there is one.
    """

    UNCLOSED_PARENTHESIS = auto()
    UNOPENED_PARENTHESIS = auto()
    UNCLOSED_QUOTATION = auto()
    EXPECTED_TERM = auto()
    EXPECTED_OPERATOR = auto()
    EMPTY_TERM = auto()
    UNKNOWN_INDEX = auto()
    UNKNOWN_SET = auto()
    TOO_LARGE = auto()  # over one of the `QueryLimits`, in any language


class QueryParseError(DiagnosticError):
    """A query that cannot be parsed. `position` is the offset of the error in `query`, from 0."""

    def __init__(
        self,
        problem: str,
        query: str,
        position: int,
        condition: int = Condition.MALFORMED_QUERY,
        *,
        kind: ParseErrorKind | None = None,
        details: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(condition, f"{problem} at character {position + 1}")
        self.problem = problem
        self.query = query
        self.position = position
        self.kind = kind
        self.details = details or {}

    def __str__(self) -> str:
        return self.diagnostic.addinfo

    def pointer(self) -> str:
        """Two lines, safe to print: the query around the error, and a caret under it."""
        start = max(0, self.position - _EXCERPT_LENGTH)
        around = self.query[start : self.position + _EXCERPT_LENGTH]
        printable = "".join(character if character.isprintable() else " " for character in around)
        return f"{printable}\n{' ' * (self.position - start)}^"


class QueryLimits(Struct, frozen=True):
    """How large a query may be. No parser recurses, so depth costs no stack."""

    characters: int = 65_536
    depth: int = 1_000
    terms: int = 1_000


DEFAULT_LIMITS = QueryLimits()


class QueryText:
    """The text being parsed. It makes the errors that point into it, and enforces the limits."""

    def __init__(self, text: str, limits: QueryLimits) -> None:
        self.text = text
        self.limits = limits
        self._terms = 0
        if len(text) > limits.characters:
            problem = f"the query is longer than {limits.characters} characters"
            condition = Condition.TOO_MANY_CHARACTERS_IN_SEARCH
            raise self.error(problem, limits.characters, condition, kind=ParseErrorKind.TOO_LARGE)

    def error(
        self,
        problem: str,
        position: int,
        condition: int = Condition.MALFORMED_QUERY,
        *,
        kind: ParseErrorKind | None = None,
        details: Mapping[str, str] | None = None,
    ) -> QueryParseError:
        return QueryParseError(problem, self.text, position, condition, kind=kind, details=details)

    def count_terms(self, position: int, terms: int = 1) -> None:
        """Add to the count of terms. Raises `QueryParseError` once it is over the limit."""
        self._terms += terms
        if self._terms > self.limits.terms:
            raise self._too_complex(f"the query has more than {self.limits.terms} terms", position)

    def check_depth(self, depth: int, position: int) -> None:
        """Raises `QueryParseError` if `depth` is over the limit."""
        if depth > self.limits.depth:
            problem = f"the query is nested more than {self.limits.depth} deep"
            raise self._too_complex(problem, position)

    def _too_complex(self, problem: str, position: int) -> QueryParseError:
        condition = Condition.TOO_MANY_BOOLEAN_OPERATORS
        return self.error(problem, position, condition, kind=ParseErrorKind.TOO_LARGE)


class QueryToken(NamedTuple):
    """A token of CCL or CQL."""

    kind: Literal["symbol", "quoted", "word", "end"]
    text: str  # without its quotes
    position: int
    end: int = 0  # where the next token may start

    @property
    def is_string(self) -> bool:
        return self.kind in ("word", "quoted")

    @property
    def bare(self) -> str:
        """The lower-case text to compare with keywords and symbols. Empty if it was quoted."""
        return "" if self.kind == "quoted" else self.text.lower()


class TokenStream:
    """Tokens read on demand, so that an oversized query is refused without reading the rest."""

    def __init__(self, read_from: Callable[[int], QueryToken]) -> None:
        self._read_from = read_from
        self._position = 0
        self._ahead: deque[QueryToken] = deque()

    def peek(self, distance: int = 0) -> QueryToken:
        """The token `distance` places after the next one. Nothing is consumed."""
        while len(self._ahead) <= distance:
            self._ahead.append(self._read_from(self._position))
            self._position = self._ahead[-1].end
        return self._ahead[distance]

    def take(self) -> QueryToken:
        self.peek()
        return self._ahead.popleft()


def excerpt(text: str) -> str:
    """A user's text, quoted and short enough for a message."""
    return repr(text if len(text) <= _EXCERPT_LENGTH else text[:_EXCERPT_LENGTH] + "…")
