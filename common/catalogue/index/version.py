"""An edition of the indexes, and the policy that it was made with."""

from functools import lru_cache

import msgspec
from sqlalchemy import bindparam, select, update

from common.catalogue.fulltext.engine import FullTextEngine, engine_class
from common.catalogue.sql import schema
from common.catalogue.sql.schema import state
from common.catalogue.sql.statements import SqlConnection, SqlStatement
from common.model.retrieval import RecordType
from common.runtime.data_dir import DataDir
from common.semantics.extraction import ExtractorRegistry, HeadingFunction, HeadingKind
from common.semantics.indexes import WORD_TYPES
from common.semantics.parser import parse_semantics
from common.semantics.resolution import Semantics
from common.semantics.tables import current_tables
from common.semantics.text import ANALYSER_VERSION
from common.semantics.text.analyser import Analyser

NEXT_GENERATION = SqlStatement(
    "", lambda _: update(state).values(generation=state.c.generation + 1)
)


_editions, _kinds = schema.editions.c, schema.heading_kinds.c
_EDITIONS = SqlStatement("", lambda _: select(_editions.number, _editions.engine, _editions.policy))
_SERVING = SqlStatement("", lambda _: select(schema.state.c.edition))
_KINDS = SqlStatement(
    "edition",
    lambda _: select(_kinds.id, _kinds.record_type, _kinds.function, _kinds.indexes).where(
        _kinds.edition == bindparam("edition")
    ),
)


class IndexConfig(msgspec.Struct, frozen=True):
    """All that decides how a record is indexed.

    Searches and updates follow the edition's own, so editing a table changes nothing by halves.
    """

    tables: tuple[tuple[str, str], ...]
    split_hyphens: bool
    analyser_version: int

    @classmethod
    def current(cls, data_dir: DataDir) -> "IndexConfig":
        # The table of searches decides nothing until a search is made.
        tables = tuple(
            each for each in current_tables(data_dir).items() if each[0] != "searches.csv"
        )
        return cls(tables, data_dir.settings.index.split_hyphens, ANALYSER_VERSION)


class IndexVersion(msgspec.Struct, frozen=True):
    number: int
    engine: str
    config: IndexConfig

    def fulltext(
        self, data_dir: DataDir, connection: SqlConnection | None = None
    ) -> FullTextEngine:
        indexes = compile_config(self.config).semantics.indexes.values()
        zones = {
            each.name for named in indexes for each in named.values() if each.type in WORD_TYPES
        }
        return engine_class(self.engine)(data_dir, self.number, sorted(zones), connection)


class CompiledConfig:
    """A policy, ready for use."""

    def __init__(self, policy: IndexConfig) -> None:
        self.semantics: Semantics = parse_semantics(dict(policy.tables))
        self.analyser = Analyser(policy.split_hyphens)
        self.extractors = ExtractorRegistry(self.semantics, self.analyser)
        self.extractors_of = lru_cache(maxsize=256)(self._narrowed)

    def _narrowed(self, names: frozenset[str]) -> ExtractorRegistry:
        return ExtractorRegistry(self.semantics, self.analyser, names)


compile_config = lru_cache(maxsize=2)(CompiledConfig)


def read_index_versions(connection: SqlConnection) -> dict[int, IndexVersion]:
    return {
        number: IndexVersion(number, engine, msgspec.json.decode(policy, type=IndexConfig))
        for number, engine, policy in connection.fetch_all(_EDITIONS)
    }


def serving_index_version(connection: SqlConnection) -> IndexVersion | None:
    """There is none until the first writer has made one."""
    [(number,)] = connection.fetch_all(_SERVING)
    return read_index_versions(connection).get(number)


def read_heading_kinds(connection: SqlConnection, edition: int) -> dict[HeadingKind, int]:
    return {
        HeadingKind(RecordType(record_type), HeadingFunction(function), indexes): key
        for key, record_type, function, indexes in connection.fetch_all(_KINDS, edition)
    }
