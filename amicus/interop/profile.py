"""The Bath Profile's searches, as queries."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from amicus.interop.tables import numbers, rows
from common.model.query import Boolean, Query, Term
from common.query.attributes import Attributes, make_term, parse_attributes

LIMITED_WORD = "zqtalpha"  # in the titles of records 1 to 5


class ProfileSearch(NamedTuple):
    """One of the profile's searches, with a term to try and the records it should find."""

    level: str
    use: int
    shape: str
    term: str  # empty if the testbed does not try it
    finds: frozenset[int]

    @property
    def name(self) -> str:
        return f"{_uses()[self.use]['name']}: {self.shape}"


def searches() -> Iterator[ProfileSearch]:
    for row in rows("profile.csv"):
        for use in map(int, row["uses"].split()):
            text = row["term"] and row["term"].replace("~", stem(use))
            yield ProfileSearch(row["level"], use, row["shape"], text, numbers(row["finds"]))


def attributes(use: int, shape: str) -> Attributes:
    """All six attributes, for a Use and a shape of search such as "keyword" or "exact"."""
    return {1: use, **_shapes()[shape]}


def keyword(use: int, word: str) -> Term:
    return make_term(word, attributes(use, "keyword"))


def query(use: int, shape: str, text: str, change: str = "") -> Query:
    """A search of the profile, with any attributes in `change`, such as "5=1", overriding.

    A limiter comes with a keyword search, which also keeps real records out of the answer.
    """
    operand = make_term(text, {**attributes(use, shape), **parse_attributes(change)})
    is_limiter = use in _uses() and _uses()[use]["limiter"]
    return Boolean("and", keyword(4, LIMITED_WORD), operand) if is_limiter else operand


def stem(use: int) -> str:
    """What `~` stands for in the tables: the start of this index's test words."""
    return _uses()[use]["stem"]


@cache
def _shapes() -> dict[str, Attributes]:
    return {row["shape"]: parse_attributes(row["attributes"]) for row in rows("shapes.csv")}


@cache
def _uses() -> dict[int, dict[str, str]]:
    return {int(row["use"]): row for row in rows("uses.csv")}
