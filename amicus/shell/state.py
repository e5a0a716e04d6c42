"""The shell's state between commands, and its translated output."""

from dataclasses import dataclass, field
from gettext import NullTranslations
from typing import Any, Literal

from rich.console import Console

from amicus.client.connection import Connection, session_of
from amicus.client.queries import ScanTerm
from amicus.client.results import Results
from amicus.client.session import BlockingSession
from amicus.listings import cell
from common.model.errors import UserError
from common.runtime.data_dir import DataDir
from common.runtime.translation import translations

MAX_SETS = 100


@dataclass
class OpenServer:
    """A connection, how to open it again, and the sets and position that the user has on it."""

    connection: Connection
    target: str | None  # as `open_target` takes it
    options: dict[str, Any]
    sets: dict[int, Results] = field(default_factory=dict)
    current: Results | None = None
    page: range = range(0)  # the records last shown
    terms: list[ScanTerm] = field(default_factory=list)  # the last scan's
    # What was last displayed, which `next`, `previous` and a bare number act on.
    showing: Literal["list", "records", "terms"] = "list"


@dataclass
class Shell:
    """The state that every command receives. `_` and `ngettext` translate its messages."""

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
        return self.messages.ngettext(one, many, n).format(n=self.format_number(n), **values)

    def format_number(self, n: int) -> str:
        return f"{n:,}".replace(",", "\N{NO-BREAK SPACE}" if self.language == "fr" else ",")

    def echo(self, text: str, style: str = "") -> None:
        self.console.print(cell(text, style))

    @property
    def server(self) -> OpenServer:
        """The open server. Raises `UserError` if there is none."""
        if self.opened is None:
            raise UserError(self._("No server is open. Use: open HOST:PORT/DATABASE"))
        return self.opened

    @property
    def connection(self) -> Connection:
        return self.server.connection

    @property
    def session(self) -> BlockingSession:
        return session_of(self.connection)

    @property
    def results(self) -> Results:
        """The current result set. Raises `UserError` if there is none."""
        if self.server.current is None:
            raise UserError(self._("Search first, for example: find TW water"))
        return self.server.current

    def add_results(self, results: Results) -> None:
        """Make a set the current one, and hold the latest `MAX_SETS` for later queries."""
        sets = self.server.sets
        sets[results.number] = self.server.current = results
        if len(sets) > MAX_SETS:
            del sets[min(sets)]
