"""What a full-text engine must do. It is given words that are already analysed."""

from collections.abc import Callable, Iterable, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any, Protocol

from pyroaring import AbstractBitMap, BitMap

from common.errors import UserError
from common.settings.home import Home

if TYPE_CHECKING:
    from common.storage.statements import Link

# Follows each field's words. No phrase can span it, and a zone that has it is not empty.
END_OF_FIELD = "|"
ENGINES = ("whoosh", "tantivy")  # these keep files in the data directory, and go with any store
POSTGRES = "postgres"
ALL_ENGINES = (*ENGINES, POSTGRES)

# An item's number, and each zone's words with spaces between.
Document = tuple[int, dict[str, str]]
Spread = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


class Reader(Protocol):
    """The index as it was when opened. A search looks in all the zones given.

    Only `items` is sure to leave out what has been removed; a database's members do the rest.
    """

    def having(self, zones: Sequence[str], words: Sequence[str]) -> BitMap:
        """The items with any of these words."""

    def starting(self, zones: Sequence[str], prefix: str) -> BitMap: ...

    def phrases(self, zones: Sequence[str], phrases: Sequence[Sequence[str]]) -> BitMap:
        """The items with any of these runs of two or more words."""

    def vocabulary(self, zone: str, prefix: str) -> set[str]:
        """It may hold words that only removed items had."""

    def items(self) -> BitMap: ...

    def close(self) -> None: ...


class Writer(Protocol):
    """Nothing is seen, or survives a crash, before `commit`. Adding an item twice is harmless."""

    def add(self, prepared: Any) -> None: ...

    def remove(self, items: AbstractBitMap) -> None: ...

    def commit(self, spread: Spread = map) -> None:
        """`spread` is a `map` that may use other processes."""

    def close(self) -> None: ...


class Engine(Protocol):
    """One edition's index. One kept in SQL works in the transactions of `link`, if given."""

    batch_size: int

    def __init__(
        self, home: Home, edition: int, zones: Sequence[str], link: "Link | None" = None
    ) -> None: ...

    @staticmethod
    def prepare(documents: Sequence[Document]) -> Any:
        """All the work on a batch that another process can do. The result is for `Writer.add`."""

    def create(self) -> None: ...

    def exists(self) -> bool: ...

    def drop(self) -> None: ...

    def reader(self) -> Reader: ...

    def writer(self) -> Writer: ...


def default_engine(home: Home) -> str:
    return POSTGRES if home.settings.store.url else ENGINES[0]


def engine_class(name: str) -> type[Engine]:
    try:
        found: type[Engine] = import_module(f"common.fulltext.{name}_engine").ENGINE
    except ModuleNotFoundError as error:
        raise UserError(
            f"the full-text engine {name} needs the package {error.name}; "
            f"install amicus with its extra, as in: pip install '.[{name}]'"
        ) from None
    return found
