"""The backup file: a header, then each table's rows, in one checksummed Zstandard stream."""

from collections.abc import Iterable, Iterator
from typing import IO, Any

import msgspec
import zstandard

from common.errors import UserError

SIGNATURE = b"amicus backup 1\n"
LENGTH_BYTES = 4


class Part(msgspec.Struct):
    """One entry of a backup file. Its tag is stored, so it is spelt out and never changes."""


class Header(Part, tag="Header"):
    formats: dict[str, str]  # each store's revision
    engine: str
    files: dict[str, bytes]  # by path in the data directory


class Rows(Part, tag="Rows"):
    store: str
    table: str
    columns: list[str]
    rows: list[Any]


class End(Part, tag="End"):
    """Without it, the file was cut short."""


_decode = msgspec.msgpack.Decoder(Header | Rows | End).decode


def write_archive(file: IO[bytes], header: Header, contents: Iterable[Rows]) -> None:
    file.write(SIGNATURE)
    compressor = zstandard.ZstdCompressor(level=1, write_checksum=True)
    with compressor.stream_writer(file, closefd=False) as stream:
        for parts in ([header], contents, [End()]):
            for part in parts:
                encoded = msgspec.msgpack.encode(part)
                stream.write(len(encoded).to_bytes(LENGTH_BYTES) + encoded)


def read_archive(file: IO[bytes]) -> tuple[Header, Iterator[Rows]]:
    """The rows end with an error unless the whole file is sound."""
    if file.read(len(SIGNATURE)) != SIGNATURE:
        raise UserError(f"{file.name} is not a backup that this amicus can read")
    parts = _parts(file)
    header = next(parts)
    assert isinstance(header, Header)
    return header, (part for part in parts if isinstance(part, Rows))


def _parts(file: IO[bytes]) -> Iterator[Part]:
    stream, part = zstandard.ZstdDecompressor().stream_reader(file, closefd=False), None
    try:
        while not isinstance(part, End):
            part = _decode(stream.read(int.from_bytes(stream.read(LENGTH_BYTES))))
            yield part
        stream.read(1)  # reaches the checksum
    except (zstandard.ZstdError, msgspec.DecodeError):
        raise UserError(f"{file.name} is damaged or cut short") from None
