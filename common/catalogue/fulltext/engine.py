"""The interface of a full-text engine, and what the file-based engines share."""

import os
import shutil
from collections.abc import Callable, Iterable, Sequence
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from pyroaring import AbstractBitMap, BitMap

from common.model.errors import UserError
from common.runtime.data_dir import DataDir

if TYPE_CHECKING:
    from common.catalogue.sql.statements import SqlConnection

# Follows each field's words. No phrase can span it, and a zone that has it is not empty.
END_OF_FIELD = "|"
FILE_ENGINES = (
    "whoosh",
    "tantivy",
)  # these keep files in the data directory, and go with any store
POSTGRES = "postgres"
ALL_ENGINES = (*FILE_ENGINES, POSTGRES)

# An item's number, and each zone's words with spaces between.
Document = tuple[int, dict[str, str]]
ParallelMap = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


class FullTextReader(Protocol):
    """The index as it was when opened. A search looks in all the zones given.

    Only `items` is sure to leave out what has been removed; a database's members do the rest.
    """

    def with_words(self, zones: Sequence[str], words: Sequence[str]) -> BitMap:
        """The items with any of these words."""

    def with_prefix(self, zones: Sequence[str], prefix: str) -> BitMap: ...

    def with_phrases(self, zones: Sequence[str], phrases: Sequence[Sequence[str]]) -> BitMap:
        """The items with any of these runs of two or more words."""

    def vocabulary(self, zone: str, prefix: str) -> set[str]:
        """It may hold words that only removed items had."""

    def items(self) -> BitMap: ...

    def close(self) -> None: ...


class FullTextWriter(Protocol):
    """Nothing is seen, or survives a crash, before `commit`. Adding an item twice is harmless."""

    def add(self, prepared: Any) -> None: ...

    def remove(self, items: AbstractBitMap) -> None: ...

    def commit(self, parallel_map: ParallelMap = map) -> None:
        """`spread` is a `map` that may use other processes."""

    def close(self) -> None: ...


class FullTextEngine(Protocol):
    """One edition's index. One kept in SQL works in the transactions of `link`, if given."""

    batch_size: int

    def __init__(
        self,
        data_dir: DataDir,
        edition: int,
        zones: Sequence[str],
        connection: "SqlConnection | None" = None,
    ) -> None: ...

    @staticmethod
    def prepare(documents: Sequence[Document]) -> Any:
        """All the work on a batch that another process can do. The result is for `FullTextWriter.add`."""

    def create(self) -> None: ...

    def exists(self) -> bool: ...

    def drop(self) -> None: ...

    def reader(self) -> FullTextReader: ...

    def writer(self) -> FullTextWriter: ...


def default_engine(data_dir: DataDir) -> str:
    return POSTGRES if data_dir.settings.store.url else FILE_ENGINES[0]


def engine_class(name: str) -> type[FullTextEngine]:
    try:
        found: type[FullTextEngine] = import_module(
            f"common.catalogue.fulltext.{name}_engine"
        ).ENGINE
    except ModuleNotFoundError as error:
        raise UserError(
            f"the full-text engine {name} needs the package {error.name}; "
            f"install amicus with its extra, as in: pip install '.[{name}]'"
        ) from None
    return found


class FileEngine:
    def __init__(
        self, data_dir: DataDir, edition: int, zones: Sequence[str], connection: object = None
    ) -> None:
        self.folder = data_dir.fulltext / str(edition)
        self.zones = zones

    def drop(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def make_folder(self) -> None:
        self.drop()
        self.folder.parent.mkdir(mode=0o700, exist_ok=True)
        self.folder.mkdir(mode=0o700)


def fsync_path(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
