"""Full text on PostgreSQL's own text search.

A row has one zone of one item. Its words go in as lexemes, each after its zone's number, and never
meet PostgreSQL's parser. Positions there stop at 16,383, and at 256 a lexeme, so none are kept: the
index finds the rows with a phrase's words, and the row's text says whether they stand together.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from hashlib import blake2b
from typing import NamedTuple

from pyroaring import AbstractBitMap, BitMap
from sqlalchemy import Column, MetaData, Table

from common.errors import UserError
from common.fulltext.engine import Document, Spread
from common.settings.home import Home
from common.storage.engines import is_shared, open_link
from common.storage.statements import Append, Link, Statement, listed, sql
from common.text.patterns import LAST

LONGEST_KEY = 400  # characters, of up to four bytes: a lexeme must be under 2 kB
# A vector must be under 1 MB. A longer text's words are spread over several rows.
LONGEST_TEXT, WORDS_A_ROW = 50_000, 500
SPREAD = " "  # no word: the one lexeme of the row that has such a text, which every phrase tries
WORDS_SOUGHT = 16  # of a phrase, in the index
NO_ZONE = ""  # for the row of an item that has no words
_ZONE_NUMBER = "\0"  # stands for it until the writer, who knows it, has the vector

_TABLES = [
    sql("", f"CREATE {definition}")
    for definition in (
        "TABLE fulltext_zones "
        "(id serial PRIMARY KEY, edition integer NOT NULL, name text NOT NULL)",
        "TABLE fulltext_rows "
        "(item bigint NOT NULL, zone integer NOT NULL, lexemes tsvector NOT NULL, words text)",
        "INDEX fulltext_by_item ON fulltext_rows (item)",
        "INDEX fulltext_by_lexeme ON fulltext_rows USING gin (lexemes)",
        # `word` is null if it is the key.
        "TABLE fulltext_words "
        '(zone integer, key text COLLATE "C", word text, PRIMARY KEY (zone, key))',
    )
]


def _each(name: str) -> str:
    return f"json_array_elements_text(CAST(:{name} AS json))"


_ITS_ZONES = "ANY(ARRAY(SELECT id FROM fulltext_zones WHERE edition = :edition))"
_HAS_TABLES = sql("", "SELECT 1 WHERE to_regclass('fulltext_words') IS NOT NULL")
_ZONES = sql("edition", "SELECT name, id FROM fulltext_zones WHERE edition = :edition")
_ADD_ZONES = sql(
    "edition names",
    "INSERT INTO fulltext_zones (edition, name) "
    f"SELECT CAST(:edition AS integer), {_each('names')}",
)
_DROP = sql(
    "edition",
    f"""
    WITH rows_gone AS (DELETE FROM fulltext_rows WHERE zone = {_ITS_ZONES}),
         words_gone AS (DELETE FROM fulltext_words WHERE zone = {_ITS_ZONES})
    DELETE FROM fulltext_zones WHERE edition = :edition
    """,
)
_COLUMNS = "item zone lexemes words"
_ADD_ROWS = Append(_COLUMNS, Table("fulltext_rows", MetaData(), *map(Column, _COLUMNS.split())))
_ADD_WORDS = sql(
    "zone keys words",
    f"INSERT INTO fulltext_words SELECT CAST(:zone AS integer), {_each('keys')}, {_each('words')} "
    "ON CONFLICT DO NOTHING",
)
_REMOVE = sql(
    "items edition",
    f"DELETE FROM fulltext_rows WHERE item = ANY(ARRAY(SELECT CAST({_each('items')} AS bigint))) "
    f"AND zone = {_ITS_ZONES}",
)
# Every search would read through the entries that the index has not yet filed.
_FILE_ENTRIES = sql("", "SELECT gin_clean_pending_list('fulltext_by_lexeme')")
_MATCHING = (
    "SELECT array_agg(item) FROM fulltext_rows "
    f"WHERE lexemes @@ ANY(ARRAY(SELECT CAST({_each('queries')} AS tsquery)))"
)
_WITH_LEXEMES = sql("queries", _MATCHING)
_WITH_RUNS = sql(
    "queries runs",
    f"{_MATCHING} AND ' ' || words || ' ' LIKE ANY(ARRAY(SELECT {_each('runs')}))",
)
_VOCABULARY = sql(
    "zone low high",
    "SELECT array_agg(coalesce(word, key)) FROM fulltext_words "
    "WHERE zone = :zone AND key >= :low AND key < :high",
)
_ITEMS = sql("edition", f"SELECT DISTINCT item FROM fulltext_rows WHERE zone = {_ITS_ZONES}")


class _Prepared(NamedTuple):
    rows: list[tuple[int, str, str, str | None]]
    # By zone, each `listed`: the keys, then the words of those that come first and differ.
    vocabulary: dict[str, tuple[str, str]]


class PostgresEngine:
    batch_size = 5_000

    def __init__(
        self, home: Home, edition: int, zones: Sequence[str], link: Link | None = None
    ) -> None:
        if not is_shared(home):
            raise UserError("the full-text engine postgres needs a PostgreSQL store, in store.url")
        self._home, self._edition, self._zones, self._link = home, edition, zones, link

    @staticmethod
    def prepare(documents: Sequence[Document]) -> _Prepared:
        rows: list[tuple[int, str, str, str | None]] = []
        seen: dict[str, set[str]] = defaultdict(set)
        for item, zones in documents:
            for zone, text in (zones or {NO_ZONE: ""}).items():
                words = set(text.split())
                seen[zone] |= words
                keys = words if len(text) <= LONGEST_KEY else set(map(_key, words))
                if len(text) <= LONGEST_TEXT:
                    rows.append((item, zone, _vector(keys), text))
                    continue
                rows.append((item, zone, _vector([SPREAD]), text))
                every = list(keys)
                for at in range(0, len(every), WORDS_A_ROW):
                    rows.append((item, zone, _vector(every[at : at + WORDS_A_ROW]), None))
        return _Prepared(rows, {zone: _vocabulary(words) for zone, words in seen.items()})

    def create(self) -> None:
        self.drop()
        with self._linked() as link, link.transaction():
            for statement in [] if link.all(_HAS_TABLES) else _TABLES:
                link.rows(statement)
            link.rows(_ADD_ZONES, self._edition, listed([NO_ZONE, *self._zones]))

    def exists(self) -> bool:
        with self._linked() as link:
            return bool(link.all(_HAS_TABLES) and link.all(_ZONES, self._edition))

    def drop(self) -> None:
        with self._linked() as link:
            if link.all(_HAS_TABLES):
                link.rows(_DROP, self._edition)

    def reader(self) -> "PostgresReader":
        return PostgresReader(self._home, self._edition, self._link)

    def writer(self) -> "PostgresWriter":
        return PostgresWriter(self._home, self._edition, self._link)

    @contextmanager
    def _linked(self) -> Iterator[Link]:
        if self._link:
            yield self._link
        else:
            with closing(open_link(self._home, "fulltext")) as link:
                yield link


class _Opened:
    """Lent a link, it is part of the lender's transactions. Otherwise it has its own."""

    def __init__(self, home: Home, edition: int, lent: Link | None) -> None:
        self._link, self._is_own = lent or open_link(home, "fulltext"), lent is None
        if self._is_own:
            self._link.begin()
        self._edition = edition
        self._zones: dict[str, int] = dict(self._link.all(_ZONES, edition))

    def close(self) -> None:
        if self._is_own:
            self._link.close()


class PostgresReader(_Opened):
    def having(self, zones: Sequence[str], words: Sequence[str]) -> BitMap:
        queries = (self._lexeme(zone, _key(word)) for zone in zones for word in words)
        return self._items(_WITH_LEXEMES, queries)

    def starting(self, zones: Sequence[str], prefix: str) -> BitMap:
        if len(prefix) > LONGEST_KEY:
            words = [word for zone in zones for word in self.vocabulary(zone, prefix)]
            return self.having(zones, words)
        return self._items(_WITH_LEXEMES, (f"{self._lexeme(zone, prefix)}:*" for zone in zones))

    def phrases(self, zones: Sequence[str], phrases: Sequence[Sequence[str]]) -> BitMap:
        queries = [self._lexeme(zone, SPREAD) for zone in zones] + [
            " & ".join(self._lexeme(zone, _key(word)) for word in words[:WORDS_SOUGHT])
            for zone in zones
            for words in phrases
        ]
        runs = (f"% {_escaped(' '.join(words), '%_')} %" for words in phrases)
        return self._items(_WITH_RUNS, queries, runs)

    def vocabulary(self, zone: str, prefix: str) -> set[str]:
        low = prefix[:LONGEST_KEY]
        [(words,)] = self._link.all(_VOCABULARY, self._zones[zone], low, low + LAST)
        return {word for word in words or () if word.startswith(prefix)}

    def items(self) -> BitMap:
        return BitMap(item for (item,) in self._link.rows(_ITEMS, self._edition))

    def _lexeme(self, zone: str, key: str) -> str:
        return _vector([key]).replace(_ZONE_NUMBER, str(self._zones[zone]), 1)

    def _items(self, statement: Statement, *lists: Iterable[str]) -> BitMap:
        [(items,)] = self._link.all(statement, *map(listed, lists))
        return BitMap(items or ())


class PostgresWriter(_Opened):
    def add(self, prepared: _Prepared) -> None:
        numbers = {name: str(number) for name, number in self._zones.items()}
        rows = (
            (item, numbers[zone], vector.replace(_ZONE_NUMBER, numbers[zone]), text)
            for item, zone, vector, text in prepared.rows
        )
        self._link.many(_ADD_ROWS, rows)
        self._link.many(
            _ADD_WORDS, [(self._zones[zone], *each) for zone, each in prepared.vocabulary.items()]
        )

    def remove(self, items: AbstractBitMap) -> None:
        self._link.rows(_REMOVE, listed(items), self._edition)

    def commit(self, spread: Spread = map) -> None:
        self._link.rows(_FILE_ENTRIES)
        if self._is_own:
            self._link.commit()
            self._link.begin()


def _key(word: str) -> str:
    if len(word) <= LONGEST_KEY:
        return word
    return word[:LONGEST_KEY] + blake2b(word.encode(), digest_size=16).hexdigest()


def _vector(keys: Iterable[str]) -> str:
    each = _escaped("\n".join(keys), "'").replace("\n", f"' '{_ZONE_NUMBER} ")
    return f"'{_ZONE_NUMBER} {each}'" if each else ""


def _vocabulary(words: set[str]) -> tuple[str, str]:
    long = [word for word in words if len(word) > LONGEST_KEY]
    return listed([*map(_key, long), *sorted(words.difference(long))]), listed(long)


def _escaped(text: str, special: str) -> str:
    for character in "\\" + special:
        text = text.replace(character, "\\" + character)
    return text


ENGINE = PostgresEngine
