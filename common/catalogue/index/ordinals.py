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

from common.catalogue.index.pipeline import BatchPool
from common.catalogue.index.version import NEXT_GENERATION
from common.catalogue.sql.schema import STORE, pack_bitmap, sort_keys, sort_ordinals, state
from common.catalogue.sql.statements import SqlConnection, SqlStatement
from common.catalogue.sql.stores import open_connection
from common.runtime.data_dir import DataDir
from common.semantics.indexes import STORED_SORTS

MIN_NEW_ITEMS = 2_000  # or this share of all, before the numbers are made again
MIN_NEW_FRACTION = 0.01
_PRAGMAS = ("cache_size=-50000",)  # SQLite sorts in this many kB, and then in temporary files

_row = sort_ordinals.c
_OF_EDITION = _row.edition == bindparam("edition")
_LAST_ITEM = SqlStatement("", lambda _: select(state.c.next_item - 1))
_THROUGH = SqlStatement("edition", lambda _: select(func.min(_row.through)).where(_OF_EDITION))
_READ = SqlStatement(
    "edition name",
    lambda _: select(_row.through, _row.keyed, _row.ordinals).where(
        _OF_EDITION, _row.name == bindparam("name")
    ),
)
_CLEAR = SqlStatement("edition", lambda _: delete(sort_ordinals).where(_OF_EDITION))
_ADD = SqlStatement("edition name through keyed ordinals", lambda _: insert(sort_ordinals))


def _numbering(name: str) -> SqlStatement:
    key = sort_keys.c[name]
    return SqlStatement(
        "edition",
        lambda _: select(sort_keys.c.item, func.dense_rank().over(order_by=key)).where(
            sort_keys.c.edition == bindparam("edition"), key.is_not(None)
        ),
    )


_NUMBERINGS = {name: _numbering(name) for name in STORED_SORTS}


class SortOrdinals(NamedTuple):
    through: int  # the last item
    keyed: BitMap  # the items that have a key
    of_item: "array[int]"  # from 1; equal keys have one number

    def __sizeof__(self) -> int:
        return self.keyed.__sizeof__() + self.of_item.__sizeof__()


def read_ordinals(connection: SqlConnection, edition: int, name: str) -> SortOrdinals:
    for through, keyed, ordinals in connection.fetch_all(_READ, edition, name):
        return SortOrdinals(
            through, BitMap.deserialize(keyed), _little_endian(array("I", ordinals))
        )
    return SortOrdinals(0, BitMap(), array("I"))


def compute_ordinals(connection: SqlConnection, edition: int, name: str) -> SortOrdinals:
    [(through,)] = connection.fetch_all(_LAST_ITEM)
    made = SortOrdinals(through, BitMap(), array("I", [0]) * (through + 1))
    for item, ordinal in connection.execute(_NUMBERINGS[name], edition):
        made.of_item[item] = ordinal
    made.keyed.update(compress(count(), made.of_item))
    return made


@contextmanager
def renewing_ordinals(
    data_dir: DataDir, connection: SqlConnection, edition: int, workers: BatchPool
) -> Iterator[None]:
    """If enough items are new, the workers number the committed keys while the block runs."""
    [(last,)], [(through,)] = (
        connection.fetch_all(_LAST_ITEM),
        connection.fetch_all(_THROUGH, edition),
    )
    is_due = last - (through or 0) >= max(MIN_NEW_ITEMS, last * MIN_NEW_FRACTION)
    coming = workers.map(partial(_packed, data_dir, edition), STORED_SORTS if is_due else ())
    yield
    if rows := list(coming):
        with connection.transaction():
            connection.execute(_CLEAR, edition)
            connection.execute_many(_ADD, rows)
            connection.execute(NEXT_GENERATION)


def _packed(data_dir: DataDir, edition: int, name: str) -> tuple[int, str, int, bytes, bytes]:
    with closing(open_connection(data_dir, STORE, *_PRAGMAS)) as connection:
        through, keyed, of_item = compute_ordinals(connection, edition, name)
    return edition, name, through, pack_bitmap(keyed), _little_endian(of_item).tobytes()


def _little_endian(numbers: "array[int]") -> "array[int]":
    if sys.byteorder == "big":
        numbers.byteswap()
    return numbers
