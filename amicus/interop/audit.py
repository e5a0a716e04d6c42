"""Which clients send combinations of attributes that are outside the Bath Profile."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from datetime import datetime
from functools import cache
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from amicus.interop import profile
from common.model.oids import BIB1
from common.model.query import Attribute, AttributeType

_TYPES = range(AttributeType.USE, AttributeType.COMPLETENESS + 1)


class _LoggedTerm(Struct):
    attributes: tuple[Attribute, ...] | None = None  # a result set has none


class _SearchLogEntry(Struct):
    time: Annotated[datetime, Meta(tz=True)]
    account: str
    address: str
    software: str
    terms: list[_LoggedTerm]
    diagnostic: int | None = None


class NonconformingAttributes(Struct):
    """A combination of attributes outside the profile, and how often one client sent it."""

    attributes: str
    fault: str
    searches: int
    refused: int


class ClientAudit(Struct):
    """The searches of one account, address and software."""

    account: str
    address: str
    software: str
    searches: int
    outside: int  # searches with a term outside the profile
    combinations: list[NonconformingAttributes]


class Audit(Struct):
    """The result of `amicus interop audit`. Its fields are the keys of the JSON report."""

    searches: int
    outside: int
    unreadable: int  # entries of the log
    clients: list[ClientAudit]  # the furthest outside first


class _ClientTally:
    def __init__(self) -> None:
        self.searches = self.outside = 0
        self.sent: Counter[tuple[Attribute, ...]] = Counter()
        self.refused: Counter[tuple[Attribute, ...]] = Counter()

    def add(self, entry: _SearchLogEntry) -> None:
        given = (term.attributes for term in entry.terms if term.attributes is not None)
        nonconforming = {
            tuple(sorted(attributes, key=_sort_key)) for attributes in given if fault_of(attributes)
        }
        self.searches += 1
        self.outside += bool(nonconforming)
        self.sent.update(nonconforming)
        self.refused.update(nonconforming if entry.diagnostic is not None else ())

    def combinations(self) -> list[NonconformingAttributes]:
        found = [
            NonconformingAttributes(
                _format_attributes(attributes),
                fault_of(attributes),
                count,
                self.refused[attributes],
            )
            for attributes, count in self.sent.items()
        ]
        return sorted(
            found, key=lambda combination: (-combination.searches, combination.attributes)
        )


def audit(entries: Iterable[Any], since: datetime | None = None) -> Audit:
    """Count the search log's entries by client, from `since` on."""
    tallies: dict[tuple[str, str, str], _ClientTally] = defaultdict(_ClientTally)
    unreadable = 0
    for logged in entries:
        try:
            entry = msgspec.convert(logged, _SearchLogEntry)
        except msgspec.ValidationError:
            unreadable += 1
            continue
        if since is None or entry.time >= since:
            tallies[entry.account, entry.address, entry.software].add(entry)
    clients = [
        ClientAudit(*identity, tally.searches, tally.outside, tally.combinations())
        for identity, tally in sorted(tallies.items(), key=lambda item: (-item[1].outside, item[0]))
    ]
    searches = sum(client.searches for client in clients)
    outside = sum(client.outside for client in clients)
    return Audit(searches, outside, unreadable, clients)


def fault_of(attributes: Sequence[Attribute]) -> str:
    """Why these are not one of the profile's searches; empty if they are."""
    given = {attribute.type: attribute.value for attribute in attributes}
    if any(attribute.attribute_set != BIB1 for attribute in attributes):
        return "the attribute set is not Bib-1"
    if len(given) < len(attributes):
        return "a type of attribute is given twice"
    if unknown := given.keys() - _TYPES:
        return f"the profile has no attribute of type {min(unknown)}"
    for kind, value in sorted(given.items()):
        if value not in _profile_values()[kind]:
            return f"the profile has no {_type_name(kind)} {value}"
    fits = any(given.items() <= search for search in _profile_searches())
    if not fits:
        return "no search of the profile combines these"
    absent = [_type_name(kind) for kind in _TYPES if kind not in given]
    return f"leaves out {', '.join(absent)}" if absent else ""


def _type_name(kind: int) -> str:
    return AttributeType(kind).name.capitalize()


def _sort_key(attribute: Attribute) -> tuple[int, str]:
    return attribute.type, str(attribute.value)


def _format_attributes(attributes: Sequence[Attribute]) -> str:
    return " ".join(
        f"{attribute.attribute_set} " * (attribute.attribute_set != BIB1)
        + f"{attribute.type}={attribute.value}"
        for attribute in attributes
    )


@cache
def _profile_searches() -> set[frozenset[tuple[int, int | str]]]:
    return {
        frozenset(profile.attributes(search.use, search.shape).items())
        for search in profile.searches()
    }


@cache
def _profile_values() -> dict[int, set[int | str]]:
    return {kind: {dict(search)[kind] for search in _profile_searches()} for kind in _TYPES}
