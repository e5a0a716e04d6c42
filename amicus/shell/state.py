"""What the shell remembers between commands, and how it speaks."""

from dataclasses import dataclass, field
from gettext import NullTranslations
from typing import Any

from rich.console import Console

from amicus.client.connection import Connection
from amicus.client.queries import ScanTerm
from amicus.client.results import Results
from amicus.listings import cell
from common.model.errors import UserError
from common.runtime.data_dir import DataDir
from common.runtime.translation import translations

MAX_SETS = 100


@dataclass
class OpenServer:
    """A connection, and what is only true of it."""

    connection: Connection
    target: str | None  # as `open_target` takes it
    options: dict[str, Any]
    sets: dict[int, Results] = field(default_factory=dict)
    current: Results | None = None
    page: range = range(0)  # the records last shown
    terms: list[ScanTerm] = field(default_factory=list)  # the last scan's
    showing: str = "list"  # or "records" or "terms": what next, previous and a number act on


@dataclass
class Shell:
    data_dir: DataDir
    console: Console
    language: str
    opened: OpenServer | None = None
    gateway: OpenServer | None = None  # the last AMICUS server, whose targets can be opened
    display: str = "full"
    finished: bool = False

    @property
    def messages(self) -> NullTranslations:
        return translations(__package__, self.language)

    def _(self, message: str, **values: object) -> str:
        return self.messages.gettext(message).format(**values)

    def ngettext(self, one: str, many: str, n: int, **values: object) -> str:
        return self.messages.ngettext(one, many, n).format(n=self.number(n), **values)

    def number(self, n: int) -> str:
        return f"{n:,}".replace(",", "\N{NO-BREAK SPACE}" if self.language == "fr" else ",")

    def say(self, text: str, style: str = "") -> None:
        self.console.print(cell(text, style))

    @property
    def place(self) -> OpenServer:
        if self.opened is None:
            raise UserError(self._("No server is open. Use: open HOST:PORT/DATABASE"))
        return self.opened

    @property
    def connection(self) -> Connection:
        return self.place.connection

    @property
    def results(self) -> Results:
        if self.place.current is None:
            raise UserError(self._("Search first, for example: find TW water"))
        return self.place.current

    def keep(self, results: Results) -> None:
        sets = self.place.sets
        sets[results.number] = self.place.current = results
        if len(sets) > MAX_SETS:
            del sets[min(sets)]
