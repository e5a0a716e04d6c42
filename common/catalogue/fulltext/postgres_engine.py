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

from common.catalogue.fulltext.engine import Document, ParallelMap
from common.catalogue.sql.statements import (
    BulkInsert,
    SqlConnection,
    SqlStatement,
    json_list,
    raw_sql,
)
from common.catalogue.sql.stores import open_connection, uses_postgres
from common.model.errors import UserError
from common.runtime.data_dir import DataDir
from common.semantics.text.patterns import MAX_CHARACTER

LONGEST_KEY = 400  # characters, of up to four bytes: a lexeme must be under 2 kB
# A vector must be under 1 MB. A longer text's words are spread over several rows.
LONGEST_TEXT, WORDS_A_ROW = 50_000, 500
SPREAD = " "  # no word: the one lexeme of the row that has such a text, which every phrase tries
WORDS_SOUGHT = 16  # of a phrase, in the index
NO_ZONE = ""  # for the row of an item that has no words
_ZONE_NUMBER = "\0"  # stands for it until the writer, who knows it, has the vector

_TABLES = [
    raw_sql("", f"CREATE {definition}")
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
_HAS_TABLES = raw_sql("", "SELECT 1 WHERE to_regclass('fulltext_words') IS NOT NULL")
_ZONES = raw_sql("edition", "SELECT name, id FROM fulltext_zones WHERE edition = :edition")
_ADD_ZONES = raw_sql(
    "edition names",
    "INSERT INTO fulltext_zones (edition, name) "
    f"SELECT CAST(:edition AS integer), {_each('names')}",
)
_DROP = raw_sql(
    "edition",
    f"""
    WITH rows_gone AS (DELETE FROM fulltext_rows WHERE zone = {_ITS_ZONES}),
         words_gone AS (DELETE FROM fulltext_words WHERE zone = {_ITS_ZONES})
    DELETE FROM fulltext_zones WHERE edition = :edition
    """,
)
_COLUMNS = "item zone lexemes words"
_ADD_ROWS = BulkInsert(_COLUMNS, Table("fulltext_rows", MetaData(), *map(Column, _COLUMNS.split())))
_ADD_WORDS = raw_sql(
    "zone keys words",
    f"INSERT INTO fulltext_words SELECT CAST(:zone AS integer), {_each('keys')}, {_each('words')} "
    "ON CONFLICT DO NOTHING",
)
_REMOVE = raw_sql(
    "items edition",
    f"DELETE FROM fulltext_rows WHERE item = ANY(ARRAY(SELECT CAST({_each('items')} AS bigint))) "
    f"AND zone = {_ITS_ZONES}",
)
# Every search would read through the entries that the index has not yet filed.
_FILE_ENTRIES = raw_sql("", "SELECT gin_clean_pending_list('fulltext_by_lexeme')")
_MATCHING = (
    "SELECT array_agg(item) FROM fulltext_rows "
    f"WHERE lexemes @@ ANY(ARRAY(SELECT CAST({_each('queries')} AS tsquery)))"
)
_WITH_LEXEMES = raw_sql("queries", _MATCHING)
_WITH_RUNS = raw_sql(
    "queries runs",
    f"{_MATCHING} AND ' ' || words || ' ' LIKE ANY(ARRAY(SELECT {_each('runs')}))",
)
_VOCABULARY = raw_sql(
    "zone low high",
    "SELECT array_agg(coalesce(word, key)) FROM fulltext_words "
    "WHERE zone = :zone AND key >= :low AND key < :high",
)
_ITEMS = raw_sql("edition", f"SELECT DISTINCT item FROM fulltext_rows WHERE zone = {_ITS_ZONES}")


class _Prepared(NamedTuple):
    rows: list[tuple[int, str, str, str | None]]
    # By zone, each `listed`: the keys, then the words of those that come first and differ.
    vocabulary: dict[str, tuple[str, str]]


class PostgresEngine:
    batch_size = 5_000

    def __init__(
        self,
        data_dir: DataDir,
        edition: int,
        zones: Sequence[str],
        connection: SqlConnection | None = None,
    ) -> None:
        if not uses_postgres(data_dir):
            raise UserError("the full-text engine postgres needs a PostgreSQL store, in store.url")
        self._data_dir, self._edition, self._zones, self._connection = (
            data_dir,
            edition,
            zones,
            connection,
        )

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
        with self._linked() as connection, connection.transaction():
            for statement in [] if connection.fetch_all(_HAS_TABLES) else _TABLES:
                connection.execute(statement)
            connection.execute(_ADD_ZONES, self._edition, json_list([NO_ZONE, *self._zones]))

    def exists(self) -> bool:
        with self._linked() as connection:
            return bool(
                connection.fetch_all(_HAS_TABLES) and connection.fetch_all(_ZONES, self._edition)
            )

    def drop(self) -> None:
        with self._linked() as connection:
            if connection.fetch_all(_HAS_TABLES):
                connection.execute(_DROP, self._edition)

    def reader(self) -> "PostgresReader":
        return PostgresReader(self._data_dir, self._edition, self._connection)

    def writer(self) -> "PostgresWriter":
        return PostgresWriter(self._data_dir, self._edition, self._connection)

    @contextmanager
    def _linked(self) -> Iterator[SqlConnection]:
        if self._connection:
            yield self._connection
        else:
            with closing(open_connection(self._data_dir, "fulltext")) as connection:
                yield connection


class _Opened:
    """Lent a link, it is part of the lender's transactions. Otherwise it has its own."""

    def __init__(self, data_dir: DataDir, edition: int, lent: SqlConnection | None) -> None:
        self._connection, self._is_own = lent or open_connection(data_dir, "fulltext"), lent is None
        if self._is_own:
            self._connection.begin()
        self._edition = edition
        self._zones: dict[str, int] = dict(self._connection.fetch_all(_ZONES, edition))

    def close(self) -> None:
        if self._is_own:
            self._connection.close()


class PostgresReader(_Opened):
    def with_words(self, zones: Sequence[str], words: Sequence[str]) -> BitMap:
        queries = (self._lexeme(zone, _key(word)) for zone in zones for word in words)
        return self._items(_WITH_LEXEMES, queries)

    def with_prefix(self, zones: Sequence[str], prefix: str) -> BitMap:
        if len(prefix) > LONGEST_KEY:
            words = [word for zone in zones for word in self.vocabulary(zone, prefix)]
            return self.with_words(zones, words)
        return self._items(_WITH_LEXEMES, (f"{self._lexeme(zone, prefix)}:*" for zone in zones))

    def with_phrases(self, zones: Sequence[str], phrases: Sequence[Sequence[str]]) -> BitMap:
        queries = [self._lexeme(zone, SPREAD) for zone in zones] + [
            " & ".join(self._lexeme(zone, _key(word)) for word in words[:WORDS_SOUGHT])
            for zone in zones
            for words in phrases
        ]
        runs = (f"% {_escaped(' '.join(words), '%_')} %" for words in phrases)
        return self._items(_WITH_RUNS, queries, runs)

    def vocabulary(self, zone: str, prefix: str) -> set[str]:
        low = prefix[:LONGEST_KEY]
        [(words,)] = self._connection.fetch_all(
            _VOCABULARY, self._zones[zone], low, low + MAX_CHARACTER
        )
        return {word for word in words or () if word.startswith(prefix)}

    def items(self) -> BitMap:
        return BitMap(item for (item,) in self._connection.execute(_ITEMS, self._edition))

    def _lexeme(self, zone: str, key: str) -> str:
        return _vector([key]).replace(_ZONE_NUMBER, str(self._zones[zone]), 1)

    def _items(self, statement: SqlStatement, *lists: Iterable[str]) -> BitMap:
        [(items,)] = self._connection.fetch_all(statement, *map(json_list, lists))
        return BitMap(items or ())


class PostgresWriter(_Opened):
    def add(self, prepared: _Prepared) -> None:
        numbers = {name: str(number) for name, number in self._zones.items()}
        rows = (
            (item, numbers[zone], vector.replace(_ZONE_NUMBER, numbers[zone]), text)
            for item, zone, vector, text in prepared.rows
        )
        self._connection.execute_many(_ADD_ROWS, rows)
        self._connection.execute_many(
            _ADD_WORDS, [(self._zones[zone], *each) for zone, each in prepared.vocabulary.items()]
        )

    def remove(self, items: AbstractBitMap) -> None:
        self._connection.execute(_REMOVE, json_list(items), self._edition)

    def commit(self, parallel_map: ParallelMap = map) -> None:
        self._connection.execute(_FILE_ENTRIES)
        if self._is_own:
            self._connection.commit()
            self._connection.begin()


def _key(word: str) -> str:
    if len(word) <= LONGEST_KEY:
        return word
    return word[:LONGEST_KEY] + blake2b(word.encode(), digest_size=16).hexdigest()


def _vector(keys: Iterable[str]) -> str:
    each = _escaped("\n".join(keys), "'").replace("\n", f"' '{_ZONE_NUMBER} ")
    return f"'{_ZONE_NUMBER} {each}'" if each else ""


def _vocabulary(words: set[str]) -> tuple[str, str]:
    long = [word for word in words if len(word) > LONGEST_KEY]
    return json_list([*map(_key, long), *sorted(words.difference(long))]), json_list(long)


def _escaped(text: str, special: str) -> str:
    for character in "\\" + special:
        text = text.replace(character, "\\" + character)
    return text


ENGINE = PostgresEngine
