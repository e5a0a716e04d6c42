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
    attributes: str
    fault: str
    searches: int
    refused: int


class ClientAudit(Struct):
    account: str
    address: str
    software: str
    searches: int
    outside: int  # searches with a term outside the profile
    combinations: list[NonconformingAttributes]


class Audit(Struct):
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
        strays = {tuple(sorted(each, key=_order)) for each in given if fault_of(each)}
        self.searches += 1
        self.outside += bool(strays)
        self.sent.update(strays)
        self.refused.update(strays if entry.diagnostic is not None else ())

    def combinations(self) -> list[NonconformingAttributes]:
        found = [
            NonconformingAttributes(_written(each), fault_of(each), count, self.refused[each])
            for each, count in self.sent.items()
        ]
        return sorted(found, key=lambda it: (-it.searches, it.attributes))


def audit(entries: Iterable[Any], since: datetime | None = None) -> Audit:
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
        ClientAudit(*who, tally.searches, tally.outside, tally.combinations())
        for who, tally in sorted(tallies.items(), key=lambda it: (-it[1].outside, it[0]))
    ]
    searches, outside = sum(it.searches for it in clients), sum(it.outside for it in clients)
    return Audit(searches, outside, unreadable, clients)


def fault_of(attributes: Sequence[Attribute]) -> str:
    """Why these are not one of the profile's searches; empty if they are."""
    given = {attribute.type: attribute.value for attribute in attributes}
    if any(attribute.attribute_set != BIB1 for attribute in attributes):
        return "the attribute set is not Bib-1"
    if len(given) < len(attributes):
        return "a type of attribute is given twice"
    if strange := given.keys() - _TYPES:
        return f"the profile has no attribute of type {min(strange)}"
    for kind, value in sorted(given.items()):
        if value not in _values()[kind]:
            return f"the profile has no {_name(kind)} {value}"
    fits = any(given.items() <= search for search in _searches())
    if not fits:
        return "no search of the profile combines these"
    absent = [_name(kind) for kind in _TYPES if kind not in given]
    return f"leaves out {', '.join(absent)}" if absent else ""


def _name(kind: int) -> str:
    return AttributeType(kind).name.capitalize()


def _order(attribute: Attribute) -> tuple[int, str]:
    return attribute.type, str(attribute.value)


def _written(attributes: Sequence[Attribute]) -> str:
    return " ".join(
        f"{it.attribute_set} " * (it.attribute_set != BIB1) + f"{it.type}={it.value}"
        for it in attributes
    )


@cache
def _searches() -> set[frozenset[tuple[int, int | str]]]:
    return {frozenset(profile.attributes(it.use, it.shape).items()) for it in profile.searches()}


@cache
def _values() -> dict[int, set[int | str]]:
    return {kind: {dict(search)[kind] for search in _searches()} for kind in _TYPES}
