"""Matching holdings to a record that they name by a number other than its 001 or its key."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from common.catalogue.reader import CatalogueItem
from common.catalogue.write.fields import FieldLookup
from common.catalogue.write.holdings import HoldingsLink
from common.catalogue.write.identity import ALEPH_PREFIX
from common.marc.stored import subfields_of

# Another system's number, the one that Evergreen keeps from the system before it, and Sierra's.
OTHER_NUMBER_CODES = {b"035": "a", b"901": "a", b"907": "ay"}

_SPACE_AFTER_AGENCY = re.compile(r"(?<=\))\s+")
# Sierra shows a number with or without its full stop and its check digit.
_SIERRA_NUMBER = re.compile(r"\.?(b\d{6,8}[\dxa]?)")


def match_holdings(
    broken: Sequence[HoldingsLink], items: Iterable[CatalogueItem]
) -> list[tuple[HoldingsLink, int]]:
    """Pair each broken link with the only item, if any, that has its number in 035, 901 or 907."""
    links_by_spelling = defaultdict(list)
    for link in broken:
        for spelling in _spellings(link):
            links_by_spelling[spelling].append(link)
    matches: dict[HoldingsLink, set[int]] = defaultdict(set)
    for item in items:
        for number in _other_numbers(item.record):
            for link in links_by_spelling.get(number, ()):
                matches[link].add(item.number)
    return [(link, min(numbers)) for link, numbers in matches.items() if len(numbers) == 1]


def _spellings(link: HoldingsLink) -> Iterator[str]:
    if not link.named.isdigit():  # bare digits are ambiguous: every system has a record 123
        yield _normalise(link.named)
    yield f"({link.agency}){link.named}"
    yield ALEPH_PREFIX + link.named


def _other_numbers(record: bytes) -> Iterator[str]:
    fields = FieldLookup(record)
    for tag, codes in OTHER_NUMBER_CODES.items():
        for text in fields.all(tag):
            for number in (value for code, value in subfields_of(text) if code in codes):
                if tag != b"907":
                    yield _normalise(number)
                elif found := _SIERRA_NUMBER.fullmatch(number.strip()):
                    yield from (found[1], found[1][:-1])


def _normalise(number: str) -> str:
    number = _SPACE_AFTER_AGENCY.sub("", number.strip())
    return found[1] if (found := _SIERRA_NUMBER.fullmatch(number)) else number
