"""Matching holdings to a record that they name by a number other than its 001."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator

from common.catalogue.reader import CatalogueItem
from common.catalogue.write.incoming import incoming_record
from common.marc.stages import ParsedRecord
from common.marc.stored import fields_of, to_pymarc_field

# In $a: a number from another system, and the one that Evergreen keeps from the system before it.
OTHER_NUMBER_TAGS = ("035", "901")

_SPACE_AFTER_AGENCY = re.compile(r"(?<=\))\s+")


def match_holdings(
    missing_parents: Iterable[tuple[str, str]], items: Iterable[CatalogueItem]
) -> dict[str, str]:
    """Map missing parents to the control number of the only record with that number in 035 or 901.

    Each of `missing_parents` is the number that a holdings record names, and its own agency.
    """
    parent_by_spelling = {
        spelling: parent
        for parent, agency in missing_parents
        for spelling in (_normalise(parent), f"({agency}){parent}")
        if not spelling.isdigit()  # bare digits are ambiguous: every system has a record 123
    }
    matches: dict[str, set[str]] = defaultdict(set)
    for item in items:
        for number in _other_numbers(item.record):
            if parent := parent_by_spelling.get(_normalise(number)):
                parsed = ParsedRecord(item.record, item.flavour, "bibliographic", False, ())
                matches[parent].add(incoming_record(parsed).control_number)
    return {parent: min(numbers) for parent, numbers in matches.items() if len(numbers) == 1}


def _other_numbers(record: bytes) -> Iterator[str]:
    # A load may pass a whole database through here, so only these fields are converted.
    for tag, text in fields_of(record):
        if tag in OTHER_NUMBER_TAGS:
            yield from to_pymarc_field(tag, text).get_subfields("a")


def _normalise(number: str) -> str:
    return _SPACE_AFTER_AGENCY.sub("", number.strip())
