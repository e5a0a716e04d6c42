"""Harvesting over OAI-PMH: the whole list is downloaded, and then loaded like a file.

So the writer lock is never held while the provider is awaited, and no token expires during a load.
Only a harvest that reached the end of its list is remembered. No token is kept for the next run,
since one that counts records from the start of the list skips some once the list has changed.
"""

import re
import struct
from collections.abc import Callable, Iterator, Mapping
from hashlib import sha256
from typing import IO

import zstandard

from amicus.admin.provider import ExpiredTokenError, ProviderError, RemoteProvider
from common.catalogue.reader import CatalogueReader
from common.catalogue.sql import schema
from common.catalogue.sql.stores import store_exists
from common.catalogue.write.harvests import HarvestState, read_harvest, write_harvest
from common.catalogue.write.writer import CatalogueWriter, open_reader
from common.marc.sources import split_bytes
from common.marc.stages import RawRecord, Reject
from common.model.errors import UserError
from common.runtime.data_dir import DataDir

MAX_RESTARTS = 2  # of the list, when a token expires
# The best first. Only FOLIO has the first, which adds holdings and items.
MARC_PREFIXES = ("marc21_withholdings", "marc21", "marcxml")
_BEFORE_RECORD = re.compile(rb"(?=<(?:[\w.-]{1,40}:)?record[^<>]*>\s*<(?:[\w.-]{1,40}:)?header)")
_LENGTH = struct.Struct("<I")


class PageSpool:
    """Downloaded pages, compressed in a temporary file."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.count = 0

    def add(self, page: bytes) -> None:
        packed = zstandard.compress(page, 1)
        self._file.write(_LENGTH.pack(len(packed)) + packed)
        self.count += 1

    def clear(self) -> None:
        self._file.truncate(self._file.seek(0))
        self.count = 0

    def __iter__(self) -> Iterator[bytes]:
        self._file.seek(0)
        for _ in range(self.count):
            [length] = _LENGTH.unpack(self._file.read(_LENGTH.size))
            yield zstandard.decompress(self._file.read(length))


class Harvest:
    """One harvest of a provider's set into a database.

    Making it asks the provider what it offers. Then `download`, and load the `records` between
    `check_unchanged` and `remember`.
    """

    def __init__(
        self,
        data_dir: DataDir,
        database: str,
        provider: RemoteProvider,
        pages: PageSpool,
        *,
        set_spec: str | None,
        prefix: str | None,
        full: bool,
    ) -> None:
        self._database, self.provider, self.pages = database, provider, pages
        # The address may hold a key, so only its hash is stored.
        self._source = sha256(f"{provider.endpoint} {set_spec or ''}".encode()).hexdigest()
        self._last = None
        if store_exists(data_dir, schema.STORE):
            with open_reader(data_dir) as catalogue:
                self._last = self._stored_state(catalogue)
        self.description, last = provider.describe(), self._last
        prefix = choose_prefix(provider.formats(), prefix or (last.prefix if last else None))
        self._state = HarvestState(prefix, self.description.time)
        self.arguments = {"metadataPrefix": prefix} | ({"set": set_spec} if set_spec else {})
        # If the provider's clock has gone back, changes may have been stamped before `started`.
        if last and not full and last.prefix == prefix and last.started <= self._state.started:
            self.arguments["from"] = self.description.from_argument(last.started)
        self._is_whole = False

    def download(self, on_note: Callable[[str], None]) -> None:
        """Fetch the list's pages. After a `ProviderError`, those that came can still be loaded."""
        for restarts_left in reversed(range(MAX_RESTARTS + 1)):
            self.pages.clear()
            try:
                for page in self.provider.pages(self.arguments):
                    self.pages.add(page)
                break
            except ExpiredTokenError as error:
                if not restarts_left:
                    raise ProviderError(f"{error} (attempts: {MAX_RESTARTS + 1})") from None
                on_note(f"{self.provider.name}: {error}; starting the list again")
        self._is_whole = True

    def records(
        self, encoding: str | None, advance: Callable[[int], None]
    ) -> Iterator[RawRecord | Reject]:
        for number, page in enumerate(self.pages, 1):
            yield from _split_page(page, f"{self.provider.name} page {number}", encoding)
            advance(1)

    def check_unchanged(self, writer: CatalogueWriter) -> None:
        """Raise `UserError` if the pages may no longer be the ones that the database needs."""
        if self._stored_state(writer.catalogue) != self._last:
            raise UserError(
                f"another command harvested, replaced, renamed or dropped {self._database} "
                "meanwhile, so nothing was loaded; run this one again"
            )

    def remember(self, writer: CatalogueWriter) -> None:
        """Make the next harvest start where this one did, if it is whole. Call after the load."""
        if self._is_whole and (database := writer.catalogue.find(self._database)) is not None:
            write_harvest(writer.catalogue.connection, database, self._source, self._state)
            writer.commit()

    def _stored_state(self, catalogue: CatalogueReader) -> HarvestState | None:
        if (database := catalogue.find(self._database)) is None:
            return None
        return read_harvest(catalogue.connection, database, self._source)


def _split_page(page: bytes, name: str, encoding: str | None) -> list[RawRecord | Reject]:
    found = list(split_bytes(page, name, encoding))
    if not any(isinstance(each, Reject) and each.is_cut_short for each in found):
        return found
    # The page is whole, so a comment or CDATA that is never closed has swallowed later records.
    return [
        each
        for number, part in enumerate(_BEFORE_RECORD.split(page)[1:], 1)
        for each in split_bytes(part, f"{name} part {number}", encoding)
    ] or found


def choose_prefix(formats: Mapping[str, bool], wanted: str | None) -> str:
    """The metadata prefix to ask for. `formats` says which of the provider's are MARC.

    A prefix that is not listed is tried all the same, since some providers' lists are incomplete.
    """
    offered = [prefix for prefix, is_marc in formats.items() if is_marc]
    if wanted and not formats.get(wanted, True):
        raise ProviderError(
            f"{wanted} is not MARC; the provider's MARC formats are: {', '.join(offered) or 'none'}"
        )
    if wanted or not formats:
        return wanted or "marc21"
    for prefix in MARC_PREFIXES:
        if prefix in offered:
            return prefix
    if len(offered) != 1:
        raise ProviderError(
            f"name a MARC format with --prefix; the provider lists: {', '.join(formats)}"
        )
    return offered[0]
