"""Finding the record for holdings that name it by a number other than its 001."""

import re
from collections import defaultdict
from collections.abc import Iterable

from common.catalogue.reader import CatalogueItem
from common.catalogue.write.incoming import incoming_record
from common.marc.stages import ParsedRecord
from common.marc.stored import fields_of, subfields_of

# In $a: a number from another system, and the one that Evergreen keeps from the system before it.
OTHER_NUMBERS = ("035", "901")

_SPACE_AFTER_AGENCY = re.compile(r"(?<=\))\s+")


def match_holdings(
    awaited: Iterable[tuple[str, str]], items: Iterable[CatalogueItem]
) -> dict[str, str]:
    """For each awaited number that exactly one record has as another number, that record's own."""
    wanted = {
        spelling: number
        for number, agency in awaited
        for spelling in (_closed_up(number), f"({agency}){number}")
        if not spelling.isdigit()  # every system has a record 123
    }
    claims: dict[str, set[str]] = defaultdict(set)
    for item in items:
        for tag, text in fields_of(item.record):
            for code, value in subfields_of(text) if tag in OTHER_NUMBERS else ():
                if code == "a" and (number := wanted.get(_closed_up(value))):
                    reading = ParsedRecord(item.record, item.flavour, "bibliographic", False, ())
                    claims[number].add(incoming_record(reading).control_number)
    return {number: min(own) for number, own in claims.items() if len(own) == 1}


def _closed_up(number: str) -> str:
    return _SPACE_AFTER_AGENCY.sub("", number.strip())
