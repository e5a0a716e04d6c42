"""Making a new edition of the indexes while the old one serves."""

from collections.abc import Callable
from contextlib import closing

import msgspec
from pyroaring import BitMap
from sqlalchemy import bindparam, insert, select, update

from common.catalogue.editions import Edition, Policy, read_editions
from common.catalogue.index_tables import IndexTables, heading_ids
from common.catalogue.indexer import Indexer, source_batches
from common.catalogue.journal import NEXT_GENERATION
from common.catalogue.ordinals import renewing_ordinals
from common.catalogue.reader import Catalogue
from common.catalogue.schema import editions, items, state
from common.catalogue.workers import Workers
from common.storage.statements import Statement

ITEMS_A_COMMIT = 100_000

_ADD = Statement("number engine policy next_heading", lambda _: insert(editions))
_EVERY_ITEM = Statement("", lambda _: select(items.c.number))
_SERVE = Statement("edition", lambda _: update(state).values(edition=bindparam("edition")))


def rebuild(
    catalogue: Catalogue,
    serving: int,
    engine: str,
    workers: Workers,
    advance: Callable[[int], None] = lambda _: None,
) -> Edition:
    """Index every item by the data directory's present tables, and then serve from that."""
    home, link = catalogue.home, catalogue.link
    edition = Edition(serving + 1, engine, Policy.current(home))
    fulltext = edition.fulltext(home, link)
    drop_other_editions(catalogue, serving)
    policy = msgspec.json.encode(edition.policy).decode()
    link.rows(_ADD, edition.number, engine, policy, heading_ids(edition.number).start)
    fulltext.create()
    members = BitMap(number for (number,) in link.rows(_EVERY_ITEM))
    with closing(Indexer(home, link, edition, workers)) as indexer:
        for start in range(0, len(members), ITEMS_A_COMMIT):
            with link.transaction():
                for batch in source_batches(link, members[start : start + ITEMS_A_COMMIT], 1_000):
                    indexer.add(batch)
                    advance(len(batch))
                indexer.flush()
        with renewing_ordinals(home, link, edition.number, workers):
            indexer.commit_words()
    with link.transaction():
        link.rows(_SERVE, edition.number)
        link.rows(NEXT_GENERATION)
    drop_other_editions(catalogue, edition.number)
    return edition


def drop_other_editions(catalogue: Catalogue, serving: int) -> None:
    """The one before, or one that a crash left half made."""
    for number, edition in read_editions(catalogue.link).items():
        if number != serving:
            edition.fulltext(catalogue.home, catalogue.link).drop()
            with catalogue.link.transaction():
                IndexTables(catalogue.link, number).drop()
