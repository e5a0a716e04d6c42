"""Which of the Bath Profile's searches, scans and services a server gets right."""

import re
from collections.abc import Awaitable, Callable, Sequence
from functools import partial

from msgspec import Struct

from amicus.interop import profile, radioactive
from amicus.interop.answers import RadioactiveHits, find_radioactive
from amicus.interop.target import TargetUnderTest
from amicus.interop.words import tokens
from common.marc.formats import read_record
from common.marc.stages import ParsedRecord, RawRecord
from common.model.diagnostics import Condition, DiagnosticError
from common.model.oids import Syntax
from common.model.query import Boolean, Operator, Query
from common.model.retrieval import RecordForm, RetrievedRecord
from common.protocols.z3950.vocabulary import Option
from common.query.attributes import make_term
from common.query.pqf import unparse

# Each level, and the one that it inherits.
LEVELS = {"A0": None, "A1": "A0", "A2": "A1", "C": None}
BOOLEAN = "Boolean"
_OPERATORS: dict[Operator, set[int]] = {"and": {2}, "or": {1, 2, 3}, "not": {1}}
_SCANNED = {"author": 1003, "title": 4, "subject": 21}
_HEADINGS = ("~alpha ~beta", "~alpha ~beta ~gamma", "~alpha ~betamax")
_DUBLIN_CORE = ("http://www.collectionscanada.gc.ca/bath/tp-dc-dtd.htm", "dc")
_RECORD_2, _RECORD_3 = profile.keyword(4, "zqtgamma"), profile.keyword(4, "zqtdelta")

Trial = Callable[[TargetUnderTest], Awaitable[str]]  # returns the fault, or ""


class ProfileCheck(Struct):
    """One requirement of the profile, and what went wrong if it failed."""

    level: str
    name: str
    passed: bool
    fault: str


async def check_profile(target: TargetUnderTest) -> list[ProfileCheck]:
    """Make every check. One that has several trials fails at the first that does."""
    faults: dict[tuple[str, str], str] = {}
    for level, name, trial in _trials():
        if not faults.get((level, name)):
            try:
                faults[level, name] = await trial(target)
            except DiagnosticError as refusal:
                faults[level, name] = str(refusal)
    checks = [
        ProfileCheck(level, name, not fault, fault) for (level, name), fault in faults.items()
    ]
    return sorted(checks, key=lambda check: list(LEVELS).index(check.level))


def levels_passed(checks: Sequence[ProfileCheck]) -> dict[str, bool]:
    """A level passes if all its own checks do, and the level that it inherits."""
    passed: dict[str, bool] = {}
    for level, inherited in LEVELS.items():
        own = [check.passed for check in checks if check.level == level]
        passed[level] = bool(own) and all(own) and (inherited is None or passed[inherited])
    return passed


def _trials() -> list[tuple[str, str, Trial]]:
    trials: list[tuple[str, str, Trial]] = [
        (
            search.level,
            search.name,
            partial(
                _check_search, profile.query(search.use, search.shape, search.term), search.finds
            ),
        )
        for search in profile.searches()
        if search.term
    ]
    for operator, finds in _OPERATORS.items():
        query = Boolean(operator, profile.keyword(1016, "zqleft"), profile.keyword(1016, "zqright"))
        name = f"{BOOLEAN} {operator.upper()}"
        trials.append(("A0", name, partial(_check_search, query, frozenset(finds))))
    return [
        *trials,
        ("A0", "named result sets", _check_named_sets),
        ("A0", "MARC 21 records", _check_marc),
        *(("A1", f"{name}: scan", partial(_check_scan, use)) for name, use in _SCANNED.items()),
        ("A1", "version 3", _check_version_3),
        ("A1", "character set negotiation", _check_negotiation),
        ("C", "SUTRS records", _check_sutrs),
        ("C", "Dublin Core records", _check_dublin_core),
    ]


async def _check_search(query: Query, records: frozenset[int], target: TargetUnderTest) -> str:
    answer, expected = await find_radioactive(target, query), RadioactiveHits(records)
    if answer == expected:
        return ""
    outcome = f"was refused: {answer}" if answer.refusal else f"found {answer}, not {expected}"
    return f"{unparse(query)} {outcome}"


async def _check_scan(use: int, target: TargetUnderTest) -> str:
    headings = [heading.replace("~", profile.stem(use)) for heading in _HEADINGS]
    start = make_term(headings[0].split()[0], profile.attributes(use, "scan"))
    entries = (await target.scan(start, len(headings))).entries
    for entry, heading in zip(entries, headings, strict=False):
        if heading.split() not in (tokens(entry.term), tokens(entry.display)):
            return f"{unparse(start)} listed {entry.display!r} in the place of {heading!r}"
    if len(entries) != len(headings):
        return f"{unparse(start)} listed {len(entries)} headings, not {len(headings)}"
    exact = profile.query(use, "exact", entries[0].term)
    if entries[0].count is not None and entries[0].count != (hits := await target.count(exact)):
        return f"the scan counted {entries[0].count}, but {unparse(exact)} found {hits}"
    return await _check_search(exact, frozenset({1}), target)


async def _check_named_sets(target: TargetUnderTest) -> str:
    if Option.NAMED_RESULT_SETS not in target.session.accepted.options:
        return "Init does not offer them"
    sets = {"first": (_RECORD_2, 2), "second": (_RECORD_3, 3)}
    for name, (query, _) in sets.items():
        await target.count(query, name)
    for name, (_, number) in sets.items():
        (record,) = await target.fetch(name, 1)
        if radioactive.number_of(record.data) != number:
            return f"the {name} of two sets does not hold record {number}"
    return ""


async def _check_marc(target: TargetUnderTest) -> str:
    record = await _fetch_sample(target, RecordForm(Syntax.MARC21, target.form.element_set))
    parsed = read_record(RawRecord("", 1, 0, "iso2709", record.data), None)
    if record.syntax != Syntax.MARC21 or not isinstance(parsed, ParsedRecord):
        return f"what came, in syntax {record.syntax}, is not MARC 21"
    return "" if b"zqtgamma" in parsed.record.lower() else "the record lacks its title"


async def _check_sutrs(target: TargetUnderTest) -> str:
    record = await _fetch_sample(target, RecordForm(Syntax.SUTRS, "F"))
    if record.syntax != Syntax.SUTRS:
        return f"the record came in syntax {record.syntax}"
    return "" if b"zqtgamma" in record.data.lower() else "the record lacks its title"


async def _check_dublin_core(target: TargetUnderTest) -> str:
    """Only the profile's element set name passes, but the fault says if "dc" would work."""
    faults = []
    for name in _DUBLIN_CORE:
        try:
            record = await _fetch_sample(target, RecordForm(Syntax.XML, name))
        except DiagnosticError as refusal:
            faults.append(str(refusal))
            continue
        if re.search(rb"<(\w+:)?title\b[^>]*>[^<]*zqtgamma", record.data, re.IGNORECASE):
            return f"only as element set {name}; {faults[0]}" if faults else ""
        faults.append("the XML has no title element that holds the title")
    return faults[0]


async def _fetch_sample(target: TargetUnderTest, form: RecordForm) -> RetrievedRecord:
    records = (await target.find(_RECORD_2, 1, form)).records
    if not records:
        raise DiagnosticError(
            Condition.PRESENT_REQUEST_OUT_OF_RANGE, f"{unparse(_RECORD_2)} found nothing"
        )
    return records[0]


async def _check_version_3(target: TargetUnderTest) -> str:
    version = target.session.accepted.version
    return "" if version >= 3 else f"Init agreed to version {version}"


async def _check_negotiation(target: TargetUnderTest) -> str:
    accepted = target.session.accepted
    is_answered = accepted.negotiated.charset or Option.NEGOTIATION in accepted.options
    return "" if is_answered else "Init did not answer the proposal of a character set"
