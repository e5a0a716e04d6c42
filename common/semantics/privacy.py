"""The privacy table, and the view of a record that it leaves to the public.

Every record of a load passes through here, so rules are regular expressions over stored fields.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

from common.marc.holdings import location_of
from common.marc.holdings_table import clean_subfields
from common.marc.stored import (
    SUBFIELD,
    Flavour,
    StoredField,
    assemble,
    fields_of,
    leader_of,
    subfields_of,
)
from common.model.tables import Row, one_of, parse_tags, read_rows, require, split_list

PRIVACY_TABLE = "privacy.csv"

_COLUMNS = "label flavours records tags when hide"
_RECORD_TYPES = ("bibliographic", "authority", "holdings")
_AUTHORITY_CODES = {Flavour.MARC21: "z", Flavour.UNIMARC: "xyz", Flavour.CNMARC: "xyz"}
_TEST = re.compile(r"(ind[12]|\$\*|\$[0-9A-Za-z]+)(?: *(!?=) *([^=]+))?")
_WILDCARDS = {"*": f"[^{SUBFIELD}]*", "?": f"[^{SUBFIELD}]", "#": "[0-9]"}
_ALTERNATE_SCRIPT = "880"
_LINKAGE = re.compile(rf"{SUBFIELD}6\W*(\w{{3}})(?:-([0-9]{{1,4}}))?")
_LOCATION = "852"
# Captions, issues, statements and items: they describe a location, and do not name it.
_DETAIL_TAGS = frozenset(map(str, (*range(853, 856), *range(863, 869), *range(876, 879))))


class PublicView(NamedTuple):
    """What the public sees of a record and its holdings records, in the stored form."""

    record: bytes | None  # None if the whole record is suppressed
    holdings: list[bytes]
    hidden: tuple[str, ...]  # the label of each kind of thing that was hidden


@dataclass(frozen=True)
class PrivacyRule:
    """One row of the table."""

    label: str
    flavours: Sequence[str]
    record_types: Sequence[str]
    tags: frozenset[str]
    fits: re.Pattern[str]  # matches the start of a field that has something to hide
    hides_record: bool
    subfields: re.Pattern[str] | None  # None for the whole field


_RulesByPosition = dict[int, list[PrivacyRule]]  # those that fit each field of a record


class PrivacyRules:
    """A parsed privacy table."""

    def __init__(self, rules: Sequence[PrivacyRule]) -> None:
        self._filters = {
            (flavour, record_type): _RecordFilter(rules, flavour, record_type)
            for flavour in Flavour
            for record_type in _RECORD_TYPES
        }

    def public_view(
        self, record: bytes, flavour: Flavour, holdings: Sequence[bytes]
    ) -> PublicView | None:
        """The record and its holdings records less what is private, or None if nothing is."""
        hidden: list[str] = []
        is_authority = chr(record[6]) in _AUTHORITY_CODES[flavour]
        record_type = "authority" if is_authority else "bibliographic"
        public = self._filters[flavour, record_type].apply(record, hidden)
        shown = []
        if public is not None and holdings:
            # Holdings records are read as MARC 21, whatever they are attached to.
            apply = self._filters[Flavour.MARC21, "holdings"].apply
            shown = [view for holding in holdings if (view := apply(holding, hidden))]
        return PublicView(public, shown, tuple(dict.fromkeys(hidden))) if hidden else None


class _RecordFilter:
    """The rules for one type of record in one flavour."""

    def __init__(self, rules: Iterable[PrivacyRule], flavour: Flavour, record_type: str) -> None:
        self._is_holdings = record_type == "holdings"
        self._rules: dict[str, list[PrivacyRule]] = defaultdict(list)
        for rule in rules:
            if flavour in rule.flavours and record_type in rule.record_types:
                for tag in rule.tags:
                    self._rules[tag].append(rule)
        # One test for each tag passes quickly over the many fields that have nothing to hide.
        patterns = {tag: [rule.fits.pattern for rule in self._rules[tag]] for tag in self._rules}
        stands_for_a_tag = rf".*{SUBFIELD}6\W*(?:{'|'.join(patterns)})"
        patterns.setdefault(_ALTERNATE_SCRIPT, []).append(stands_for_a_tag)
        self._may_fit = {
            tag: re.compile("|".join(choices), re.DOTALL).match for tag, choices in patterns.items()
        }

    def apply(self, record: bytes, hidden: list[str]) -> bytes | None:
        """The public form of a record, or None. Adds the labels of the rules used to `hidden`."""
        fields = fields_of(record) if self._rules else []
        if not (fitting := self._fitting_rules(fields)):
            return record
        rules = list(chain.from_iterable(fitting.values()))
        if suppressing := [rule for rule in rules if rule.hides_record]:
            hidden.append(suppressing[0].label)
            return None
        hidden += [rule.label for rule in rules]
        public = _redact(fields, fitting)
        if self._is_holdings and _has_tag(fields, _LOCATION) and not _has_tag(public, _LOCATION):
            return None
        return assemble(leader_of(record), public)

    def _fitting_rules(self, fields: list[StoredField]) -> _RulesByPosition:
        may_fit = self._may_fit
        for tag, text in fields:  # most records end here, without the cost of counting positions
            if tag in may_fit and may_fit[tag](text):
                break
        else:
            return {}
        return {
            at: rules
            for at, (tag, text) in enumerate(fields)
            if tag in may_fit and (rules := self._rules_for(tag, text))
        }

    def _rules_for(self, tag: str, text: str) -> list[PrivacyRule]:
        """An 880 is also subject to the rules of the tag that it stands for."""
        rules = self._rules.get(tag, [])
        if tag == _ALTERNATE_SCRIPT and (linkage := _LINKAGE.search(text)):
            rules = rules + self._rules.get(linkage[1], [])
        return [rule for rule in rules if rule.fits.match(text)]


def _has_tag(fields: list[StoredField], wanted: str) -> bool:
    return any(tag == wanted for tag, _ in fields)


def _redact(fields: list[StoredField], fitting: _RulesByPosition) -> list[StoredField]:
    """The fields less what the rules hide, in them and in the fields that are linked to them."""
    fitting = fitting | _rules_by_location(fields, fitting)
    if _has_tag(fields, _ALTERNATE_SCRIPT):
        for parallels in _parallel_fields(fields):
            rules = [rule for at in parallels for rule in fitting.get(at, ())]
            fitting |= dict.fromkeys(parallels if rules else (), rules)
    return [
        (tag, rest)
        for at, (tag, text) in enumerate(fields)
        if (rest := _without(text, fitting[at]) if at in fitting else text) is not None
    ]


def _rules_by_location(fields: list[StoredField], fitting: _RulesByPosition) -> _RulesByPosition:
    """For each field that belongs to a hidden 852, the rule that hides that."""
    hidden = {
        at: [rule]
        for at, rules in fitting.items()
        for rule in rules
        if fields[at][0] == _LOCATION and rule.subfields is None
    }
    belonging = _locations_of(fields) if hidden else ()
    return {at: hidden[location] for at, location in belonging if location in hidden}


def _locations_of(fields: list[StoredField]) -> Iterator[tuple[int, int]]:
    """The position of each field that belongs to an 852, with that 852's.

    Statements and items belong to one as they do in a display, and other fields only by a link.
    """
    by_link: dict[str, list[int]] = defaultdict(list)
    for at, (tag, text) in enumerate(fields):
        for code, value in clean_subfields(text) if tag == _LOCATION else ():
            if code == "8":
                by_link[value].append(at)
    preceding = None
    for at, (tag, text) in enumerate(fields):
        follows = preceding if tag in _DETAIL_TAGS else None
        if tag == _LOCATION:
            preceding = at
        elif (location := location_of(clean_subfields(text), by_link, follows)) is not None:
            yield at, location


def _parallel_fields(fields: list[StoredField]) -> Iterable[list[int]]:
    """The positions of each field and the 880s that $6 pairs with it."""
    parallels: dict[tuple[str, int], list[int]] = defaultdict(list)
    for at, (tag, text) in enumerate(fields):
        if not (linkage := _LINKAGE.search(text)) or not (occurrence := int(linkage[2] or 0)):
            continue
        if tag == _ALTERNATE_SCRIPT:
            parallels[linkage[1], occurrence].append(at)
        elif linkage[1] == _ALTERNATE_SCRIPT:  # in local fields, $6 has other uses
            parallels[tag, occurrence].append(at)
    return parallels.values()


def _without(text: str, rules: list[PrivacyRule]) -> str | None:
    """What the rules leave of a field, or None if that is at most its links."""
    for rule in rules:
        if rule.subfields is None:
            return None
        text = rule.subfields.sub("", text)
    return text if any(code not in "68" for code, _ in subfields_of(text)) else None


# Reading the table


def parse_privacy(text: str) -> PrivacyRules:
    """Parse the table. One with no rows hides nothing. Raises `UserError`, naming the line."""
    return PrivacyRules(read_rows({PRIVACY_TABLE: text}, PRIVACY_TABLE, _COLUMNS, _parse_rule))


def _parse_rule(row: Row) -> PrivacyRule:
    require(row["label"], "the label is empty; the load's report needs one")
    conditions = [_condition(test) for test in re.split(r"(?i) +and +", row["when"]) if test]
    hide = row["hide"]
    subfields = None if hide.lower() in ("record", "field") else _hidden_subfields(hide)
    if subfields:
        conditions.append(f"(?=.*{subfields})")
    tags = parse_tags(row["tags"])
    require("LDR" not in tags, "a rule applies to fields, and the leader is not one")
    return PrivacyRule(
        label=row["label"],
        flavours=_some_of(row["flavours"], list(Flavour), "flavour"),
        record_types=_some_of(row["records"], _RECORD_TYPES, "type of record"),
        tags=tags,
        fits=re.compile("".join(conditions), re.DOTALL),
        hides_record=hide.lower() == "record",
        subfields=re.compile(subfields) if subfields else None,
    )


def _some_of(cell: str, choices: Sequence[str], what: str) -> Sequence[str]:
    """The choices that a cell names. An empty cell means all."""
    return [one_of(word, choices, what) for word in split_list(cell)] or choices


def _condition(test: str) -> str:
    """A lookahead, for the start of a field's text."""
    if not (parts := _TEST.fullmatch(test)) or not (parts[2] or test[0] == "$"):
        raise ValueError(f"{test!r} is not a test such as ind1=0, $a, $t=1 or $t!=0")
    place, operator, values = parts.groups()
    if place[0] == "$":
        pattern = f".*{_subfield_start(place)}{_values(values or '?*')}"
    else:
        indicators = [value.strip().replace("_", " ") for value in values.split("|")]
        is_valid = all(re.fullmatch("[0-9a-z ]", value) for value in indicators)
        require(is_valid, f"in {test!r}, an indicator is a digit, a letter, or _ for a blank")
        pattern = f"{'.' * (place == 'ind2')}[{''.join(indicators)}]"
    return f"(?!{pattern})" if operator == "!=" else f"(?={pattern})"


def _hidden_subfields(cell: str) -> str:
    """A pattern for each whole subfield that is to go."""
    if not (parts := _TEST.fullmatch(cell)) or cell[0] != "$":
        raise ValueError(f"hide must be record, field, or subfields such as $gv, not {cell!r}")
    place, operator, values = parts.groups()
    test = f"(?{operator[0]}{_values(values)})" if operator else ""
    return f"{_subfield_start(place)}{test}[^{SUBFIELD}]*"


def _subfield_start(place: str) -> str:
    return SUBFIELD + ("." if place == "$*" else f"[{place[1:]}]")


def _values(cell: str) -> str:
    """A pattern for a whole value that is one of those in `cell`, in any case."""
    values = [value.strip() for value in cell.split("|")]
    require(all(values), f"{cell!r} has an empty value")
    require(" $" not in cell, f'the tests in {cell!r} need an "and" between them')
    choices = ("".join(_WILDCARDS.get(c) or re.escape(c) for c in value) for value in values)
    return f" *(?i:{'|'.join(choices)}) *(?![^{SUBFIELD}])"
