"""Backing up and restoring all that cannot be rebuilt: records, accounts, settings and tables.

The rows are copied, not the files, so a backup of SQLite restores to PostgreSQL and back.
"""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import date, datetime
from pathlib import Path
from typing import IO, Any

import msgspec
import zstandard
from sqlalchemy import JSON, Connection, Engine, MetaData, Table, delete, insert, select, update

from common.catalogue.index.version import serving_index_version
from common.catalogue.sql import schema
from common.catalogue.sql.migrations import migrate, revision_of
from common.catalogue.sql.stores import store_engine
from common.catalogue.write.writer import open_reader, storage_errors_explained
from common.model.errors import UserError
from common.runtime.data_dir import DataDir, write_private
from common.runtime.settings.parsing import parse_settings
from common.runtime.settings.template import commented_toml
from common.semantics.tables import bundled_tables
from services.misr import store as accounts

SIGNATURE = b"amicus backup 1\n"
LENGTH_BYTES = 4


class BackupPart(msgspec.Struct):
    """One entry of a backup file. Its tag is stored, so it is spelt out and never changes."""


class BackupHeader(BackupPart, tag="Header"):
    formats: dict[str, str]  # each store's revision
    engine: str
    files: dict[str, bytes]  # by path in the data directory


class BackupRows(BackupPart, tag="Rows"):
    store: str
    table: str
    columns: list[str]
    rows: list[Any]


class BackupEnd(BackupPart, tag="End"):
    """Without it, the file was cut short."""


_decode = msgspec.msgpack.Decoder(BackupHeader | BackupRows | BackupEnd).decode


def write_archive(file: IO[bytes], header: BackupHeader, contents: Iterable[BackupRows]) -> None:
    file.write(SIGNATURE)
    compressor = zstandard.ZstdCompressor(level=1, write_checksum=True)
    with compressor.stream_writer(file, closefd=False) as stream:
        for parts in ([header], contents, [BackupEnd()]):
            for part in parts:
                encoded = msgspec.msgpack.encode(part)
                stream.write(len(encoded).to_bytes(LENGTH_BYTES) + encoded)


def read_archive(file: IO[bytes]) -> tuple[BackupHeader, Iterator[BackupRows]]:
    """The rows end with an error unless the whole file is sound."""
    if file.read(len(SIGNATURE)) != SIGNATURE:
        raise UserError(f"{file.name} is not a backup that this amicus can read")
    parts = _parts(file)
    header = next(parts)
    assert isinstance(header, BackupHeader)
    return header, (part for part in parts if isinstance(part, BackupRows))


def _parts(file: IO[bytes]) -> Iterator[BackupPart]:
    stream, part = zstandard.ZstdDecompressor().stream_reader(file, closefd=False), None
    try:
        while not isinstance(part, BackupEnd):
            part = _decode(stream.read(int.from_bytes(stream.read(LENGTH_BYTES))))
            yield part
        stream.read(1)  # reaches the checksum
    except (zstandard.ZstdError, msgspec.DecodeError):
        raise UserError(f"{file.name} is damaged or cut short") from None


ROWS_AT_A_TIME = 200
ACCOUNTS = "accounts"
RESTORED_SETTINGS_FILE = "amicus.restored.toml"
_VERSIONS = {ACCOUNTS: accounts.VERSIONS, schema.STORE: schema.VERSIONS}
_TRUTH = (
    *(schema.state, schema.databases, schema.items, schema.holdings),
    *(schema.successors, schema.twins, schema.journal),
)


def back_up(data_dir: DataDir, path: Path) -> None:
    """Each store is read at one moment, whatever is being written meanwhile."""
    with open_reader(data_dir) as catalogue, accounts.open_store(data_dir) as account_store:
        edition = serving_index_version(catalogue.connection)
        assert edition
        stores = {
            ACCOUNTS: (account_store, accounts.metadata.sorted_tables),
            schema.STORE: (catalogue.connection.engine, _TRUTH),
        }
        formats = {name: revision_of(engine, name) or "" for name, (engine, _) in stores.items()}
        own = [file for file in _own_files(data_dir) if file.exists()]
        files = {str(file.relative_to(data_dir.path)): file.read_bytes() for file in own}
        contents = (rows for name, store in stores.items() for rows in _dump(name, *store))
        _write_whole(path, BackupHeader(formats, edition.engine, files), contents)


def restore(data_dir: DataDir, path: Path) -> str:
    """Put the rows back, and return the full-text engine that they were indexed with."""
    if data_dir.is_serving():
        raise UserError("a fleet is serving this data directory; restore into another, or stop it")
    with storage_errors_explained(), path.open("rb") as file:
        for _ in read_archive(file)[1]:  # nothing is written unless the whole file is sound
            pass
        file.seek(0)
        header, contents = read_archive(file)
        data_dir.create()
        with ExitStack() as stack:
            stores = {
                name: stack.enter_context(_emptied(data_dir, name, header))
                for name in header.formats
            }
            tables = {name: _reflected(connection) for name, connection in stores.items()}
            for part in contents:
                table = tables[part.store][part.table]
                stores[part.store].execute(
                    insert(table), [_typed(table, part.columns, row) for row in part.rows]
                )
            stores[schema.STORE].execute(update(tables[schema.STORE]["state"]).values(edition=0))
            _restore_files(data_dir, header)
    data_dir.refresh()
    return header.engine


def _own_files(data_dir: DataDir) -> list[Path]:
    return [data_dir.settings_file, *(data_dir.semantics / name for name in bundled_tables())]


def _dump(store: str, engine: Engine, tables: Iterable[Table]) -> Iterator[BackupRows]:
    with engine.connect() as connection:
        if engine.dialect.name != "sqlite":
            connection.execution_options(isolation_level="REPEATABLE READ")
        for table in tables:
            result = connection.execute(select(table).execution_options(yield_per=ROWS_AT_A_TIME))
            for rows in result.partitions():
                yield BackupRows(
                    store, str(table.name), list(map(str, result.keys())), list(map(tuple, rows))
                )


def _write_whole(path: Path, header: BackupHeader, contents: Iterable[BackupRows]) -> None:
    """An earlier backup of the same name stands until the new one is complete."""
    try:
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=f".{path.name}.") as folder:
            draft = Path(folder, "draft")
            draft.touch(mode=0o600)
            with draft.open("wb") as file:
                write_archive(file, header, contents)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}") from None


@contextmanager
def _emptied(data_dir: DataDir, store: str, header: BackupHeader) -> Iterator[Connection]:
    """A transaction on the store, in the backup's own format; opening it later migrates it."""
    engine, wanted = store_engine(data_dir, store), header.formats[store]
    try:
        if not any(_VERSIONS[store].glob(f"{wanted}_*.py")):
            raise UserError(f"the backup has format {wanted}, from a later amicus; upgrade amicus")
        if revision_of(engine, store) is None:
            migrate(engine, store, _VERSIONS[store], wanted)
        occupied = revision_of(engine, store) != wanted
        with engine.begin() as connection:
            tables = _reflected(connection)
            chief = tables["databases" if store == schema.STORE else "accounts"]
            if occupied or connection.execute(select(chief).limit(1)).first():
                raise UserError(
                    f"{data_dir.path} already holds data; restore into a new directory. "
                    "If a restore stopped while indexing, amicus check finishes it"
                )
            if store == schema.STORE:
                connection.execute(delete(tables["state"]))
            yield connection
    finally:
        engine.dispose()


def _reflected(connection: Connection) -> dict[str, Table]:
    metadata = MetaData()
    metadata.reflect(connection)
    for table in metadata.tables.values():
        for column in table.columns:
            if isinstance(column.type, JSON):
                column.type.none_as_null = True
    return dict(metadata.tables)


def _typed(table: Table, columns: list[str], row: list[Any]) -> dict[str, Any]:
    """Dates were written as text."""
    values = dict(zip(columns, row, strict=True))
    for name, value in values.items():
        if value and (kind := table.c[name].type.python_type) in (date, datetime):
            values[name] = kind.fromisoformat(value)
    return values


def _restore_files(data_dir: DataDir, header: BackupHeader) -> None:
    """Settings that someone wrote here are kept, and so is the choice of store."""
    for file in _own_files(data_dir):
        if (data := header.files.get(str(file.relative_to(data_dir.path)))) is not None:
            if file == data_dir.settings_file and not _may_replace_settings(data_dir, data):
                file = file.with_name(RESTORED_SETTINGS_FILE)
            file.parent.mkdir(mode=0o700, exist_ok=True)
            write_private(file, data)


def _may_replace_settings(data_dir: DataDir, data: bytes) -> bool:
    untouched = data_dir.settings_file.read_bytes() in (data, commented_toml().encode())
    return untouched and parse_settings(data, "the backup").store.url == data_dir.settings.store.url
