"""The privacy table, and the view of a record that it leaves to the public.

Every record of a load passes through here, so rules are regular expressions over stored fields.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from common.marc.stored import (
    SUBFIELD,
    Flavour,
    StoredField,
    assemble,
    fields_of,
    leader_of,
    subfields_of,
)
from common.model.spreadsheet import Row, one_of, parse_tags, read_rows, require

PRIVACY_TABLE = "privacy.csv"

_COLUMNS = "label flavours records tags when hide"
_RECORD_TYPES = ("bibliographic", "authority", "holdings")
_AUTHORITY_CODES = {Flavour.MARC21: "z", Flavour.UNIMARC: "xyz", Flavour.CNMARC: "xyz"}
_TEST = re.compile(r"(ind1|ind2|text|\$[0-9A-Za-z]+)(?: *(!?=) *(.+))?")
_END_OF_VALUE = rf" *(?![^{SUBFIELD}])"
_ALTERNATE_SCRIPT = "880"
_LINKAGE = re.compile(rf"{SUBFIELD}6\W*(\w{{3}})(?:-(\d+))?")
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


class PrivacyRules:
    """A parsed privacy table."""

    def __init__(self, rules: Sequence[PrivacyRule]) -> None:
        self._filters = {
            (flavour, record_type): _RecordFilter(
                rule
                for rule in rules
                if flavour in rule.flavours and record_type in rule.record_types
            )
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

    def __init__(self, rules: Iterable[PrivacyRule]) -> None:
        self._rules: dict[str, list[PrivacyRule]] = defaultdict(list)
        for rule in rules:
            for tag in rule.tags:
                self._rules[tag].append(rule)
        # One test for each tag passes over the many fields that have nothing to hide.
        patterns = {
            tag: "|".join(rule.fits.pattern for rule in of_tag)
            for tag, of_tag in self._rules.items()
        }
        if patterns:
            patterns[_ALTERNATE_SCRIPT] = rf".*?{SUBFIELD}6\W*(?:{'|'.join(patterns)})" + (
                f"|{own}" if (own := patterns.get(_ALTERNATE_SCRIPT)) else ""
            )
        self._may_fit = {tag: re.compile(text, re.DOTALL).match for tag, text in patterns.items()}

    def apply(self, record: bytes, hidden: list[str]) -> bytes | None:
        """The public form of a record, or None. Adds the labels of the rules used to `hidden`."""
        fields, may_fit = fields_of(record), self._may_fit
        for tag, text in fields:
            if tag in may_fit and may_fit[tag](text):
                break
        else:
            return record
        fitting = [self._rules_for(tag, text) for tag, text in fields]
        rules = [rule for of_field in fitting for rule in of_field]
        if suppressing := [rule for rule in rules if rule.hides_record]:
            hidden.append(suppressing[0].label)
            return None
        hidden += [rule.label for rule in rules]
        _extend_to_details(fields, fitting)
        _extend_to_other_scripts(fields, fitting)
        public = [
            (tag, rest)
            for (tag, text), of_field in zip(fields, fitting, strict=True)
            if (rest := _without(text, of_field)) is not None
        ]
        return assemble(leader_of(record), public) if rules else record

    def _rules_for(self, tag: str, text: str) -> list[PrivacyRule]:
        """An 880 is also subject to the rules of the tag that it stands for."""
        rules = self._rules.get(tag, [])
        if tag == _ALTERNATE_SCRIPT and (linkage := _LINKAGE.search(text)):
            rules = rules + self._rules.get(linkage[1], [])
        return [rule for rule in rules if rule.fits.match(text)]


def _extend_to_details(fields: list[StoredField], fitting: list[list[PrivacyRule]]) -> None:
    """Hide the statements and items of each hidden 852.

    They belong to the 852 whose $8 they repeat in $8 or $0, or else to the one that they follow.
    """
    locations = {
        at: [rule for rule in fitting[at] if rule.subfields is None]
        for at, (tag, _) in enumerate(fields)
        if tag == _LOCATION
    }
    if not any(locations.values()):
        return
    by_link = {link: at for at in locations for link in _links(fields[at][1], "8")}
    preceding = min(locations)
    for at, (tag, text) in enumerate(fields):
        if tag == _LOCATION:
            preceding = at
        elif tag in _DETAIL_TAGS:
            named = [by_link[link] for link in _links(text, "08") if link in by_link]
            fitting[at] += locations[named[0] if named else preceding]


def _links(text: str, codes: str) -> list[str]:
    """Link numbers, less the sequence number and link type that may follow."""
    values = [value for code, value in subfields_of(text) if code in codes]
    return [re.split(r"[.\\]", value.strip())[0] for value in values]


def _extend_to_other_scripts(fields: list[StoredField], fitting: list[list[PrivacyRule]]) -> None:
    """Hide the same of a field and of the 880s that $6 pairs with it."""
    parallels: dict[tuple[str, int], list[int]] = defaultdict(list)
    for at, (tag, text) in enumerate(fields):
        if (linkage := _LINKAGE.search(text)) and (occurrence := int(linkage[2] or 0)):
            parallels[linkage[1] if tag == _ALTERNATE_SCRIPT else tag, occurrence].append(at)
    for places in parallels.values():
        rules = [rule for at in places for rule in fitting[at]]
        for at in places:
            fitting[at] = rules


def _without(text: str, rules: list[PrivacyRule]) -> str | None:
    """What the rules leave of a field, or None if that is at most its links."""
    if not rules:
        return text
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
        conditions.append(f"(?=.*?{subfields})")
    return PrivacyRule(
        label=row["label"],
        flavours=_some_of(row["flavours"], list(Flavour), "flavour"),
        record_types=_some_of(row["records"], _RECORD_TYPES, "type of record"),
        tags=parse_tags(row["tags"]),
        fits=re.compile("".join(conditions), re.DOTALL),
        hides_record=hide.lower() == "record",
        subfields=re.compile(subfields) if subfields else None,
    )


def _some_of(cell: str, choices: Sequence[str], what: str) -> Sequence[str]:
    """The choices that a cell names. An empty cell means all."""
    return [one_of(word, choices, what) for word in cell.split()] or choices


def _condition(test: str) -> str:
    """A lookahead, for the start of a field's text."""
    if not (parts := _TEST.fullmatch(test)) or not (parts[2] or test[0] == "$"):
        raise ValueError(f"{test} is not a test such as ind1=0, $a, $t=1 or $t!=0")
    place, operator, values = parts.groups()
    if place in ("ind1", "ind2"):
        indicators = [value.strip() for value in values.split("|")]
        if any(len(value) != 1 for value in indicators):
            raise ValueError(f"{test}: an indicator is one character, and _ is a blank")
        wanted = re.escape(re.sub(r"[_#\\]", " ", "".join(indicators)))
        pattern = f"{'.' * (place == 'ind2')}[{wanted}]"
    elif place == "text":
        pattern = _values(values)
    else:
        pattern = f".*?{SUBFIELD}[{place[1:]}]{_values(values or '?*')}"
    return f"(?!{pattern})" if operator == "!=" else f"(?={pattern})"


def _hidden_subfields(cell: str) -> str:
    """A pattern for each whole subfield that is to go."""
    if not (parts := _TEST.fullmatch(cell)) or cell[0] != "$":
        raise ValueError(f"hide must be record, field, or subfields such as $gv, not '{cell}'")
    place, operator, values = parts.groups()
    test = f"(?{operator[0]}{_values(values)})" if operator else ""
    return f"{SUBFIELD}[{place[1:]}]{test}[^{SUBFIELD}]*"


def _values(cell: str) -> str:
    """A pattern for a whole value that is one of those in `cell`, in any case."""
    wildcards = {"*": f"[^{SUBFIELD}]*", "?": f"[^{SUBFIELD}]"}
    choices = (
        "".join(wildcards.get(letter) or re.escape(letter) for letter in value.strip())
        for value in cell.split("|")
    )
    return f" *(?i:{'|'.join(choices)}){_END_OF_VALUE}"
