"""Each stored sort key as a number: its place among all the catalogue's keys.

Fetching and comparing the keys themselves takes six times as long. Items never change and are
numbered upwards, so the numbers stay true of every item up to the last that they were made from.
"""

import sys
from array import array
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from itertools import compress, count
from typing import NamedTuple

from pyroaring import BitMap
from sqlalchemy import bindparam, delete, func, insert, select

from common.catalogue.journal import NEXT_GENERATION
from common.catalogue.packing import pack_bitmap
from common.catalogue.schema import STORE, sort_keys, sort_ordinals, state
from common.catalogue.workers import Workers
from common.semantics.indexes import STORED_SORTS
from common.settings.home import Home
from common.storage.engines import open_link
from common.storage.statements import Link, Statement

FEWEST_NEW_ITEMS = 2_000  # or this share of all, before the numbers are made again
NEW_SHARE = 0.01
_PRAGMAS = ("cache_size=-50000",)  # SQLite sorts in this many kB, and then in temporary files

_row = sort_ordinals.c
_OF_EDITION = _row.edition == bindparam("edition")
_LAST_ITEM = Statement("", lambda _: select(state.c.next_item - 1))
_THROUGH = Statement("edition", lambda _: select(func.min(_row.through)).where(_OF_EDITION))
_READ = Statement(
    "edition name",
    lambda _: select(_row.through, _row.keyed, _row.ordinals).where(
        _OF_EDITION, _row.name == bindparam("name")
    ),
)
_CLEAR = Statement("edition", lambda _: delete(sort_ordinals).where(_OF_EDITION))
_ADD = Statement("edition name through keyed ordinals", lambda _: insert(sort_ordinals))


def _numbering(name: str) -> Statement:
    key = sort_keys.c[name]
    return Statement(
        "edition",
        lambda _: select(sort_keys.c.item, func.dense_rank().over(order_by=key)).where(
            sort_keys.c.edition == bindparam("edition"), key.is_not(None)
        ),
    )


_NUMBERINGS = {name: _numbering(name) for name in STORED_SORTS}


class Ordinals(NamedTuple):
    through: int  # the last item
    keyed: BitMap  # the items that have a key
    of_item: "array[int]"  # from 1; equal keys have one number

    def __sizeof__(self) -> int:
        return self.keyed.__sizeof__() + self.of_item.__sizeof__()


def read_ordinals(link: Link, edition: int, name: str) -> Ordinals:
    for through, keyed, ordinals in link.all(_READ, edition, name):
        return Ordinals(through, BitMap.deserialize(keyed), _little_endian(array("I", ordinals)))
    return Ordinals(0, BitMap(), array("I"))


def make_ordinals(link: Link, edition: int, name: str) -> Ordinals:
    [(through,)] = link.all(_LAST_ITEM)
    made = Ordinals(through, BitMap(), array("I", [0]) * (through + 1))
    for item, ordinal in link.rows(_NUMBERINGS[name], edition):
        made.of_item[item] = ordinal
    made.keyed.update(compress(count(), made.of_item))
    return made


@contextmanager
def renewing_ordinals(home: Home, link: Link, edition: int, workers: Workers) -> Iterator[None]:
    """If enough items are new, the workers number the committed keys while the block runs."""
    [(last,)], [(through,)] = link.all(_LAST_ITEM), link.all(_THROUGH, edition)
    is_due = last - (through or 0) >= max(FEWEST_NEW_ITEMS, last * NEW_SHARE)
    coming = workers.map(partial(_packed, home, edition), STORED_SORTS if is_due else ())
    yield
    if rows := list(coming):
        with link.transaction():
            link.rows(_CLEAR, edition)
            link.many(_ADD, rows)
            link.rows(NEXT_GENERATION)


def _packed(home: Home, edition: int, name: str) -> tuple[int, str, int, bytes, bytes]:
    with closing(open_link(home, STORE, *_PRAGMAS)) as link:
        through, keyed, of_item = make_ordinals(link, edition, name)
    return edition, name, through, pack_bitmap(keyed), _little_endian(of_item).tobytes()


def _little_endian(numbers: "array[int]") -> "array[int]":
    if sys.byteorder == "big":
        numbers.byteswap()
    return numbers
