"""Reading the shell's commands from a pipe, or from a terminal with completion and history."""

import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
from prompt_toolkit import PromptSession
from prompt_toolkit.auto_suggest import AutoSuggestFromHistory
from prompt_toolkit.completion import CompleteEvent, Completer, Completion, PathCompleter
from prompt_toolkit.document import Document
from prompt_toolkit.history import FileHistory, History, InMemoryHistory

from amicus.client.errors import Error
from amicus.listings import text_console
from amicus.shell.dispatch import COMMANDS, command_named, execute, report
from amicus.shell.saved_commands import mention
from amicus.shell.server_commands import connect, database_names, server_names
from amicus.shell.state import Shell
from amicus.shell.views import DISPLAYS
from amicus.terminal import printable
from common.model.errors import UserError
from common.runtime.data_dir import DataDir
from common.runtime.translation import LANGUAGES

_WORDS = {
    "show": DISPLAYS,
    "display": DISPLAYS,
    "language": LANGUAGES,
    "sort": ("title", "author", "date", "-date"),
    "save": ("query", "set"),
    "delete": ("query", "set", "log"),
}
_OPERATORS = "and", "or", "not", "near", "within"


class ShellCompleter(Completer):
    def __init__(self, shell: Shell) -> None:
        self._shell = shell

    def get_completions(
        self, document: Document, complete_event: CompleteEvent
    ) -> Iterator[Completion]:
        *before, word = re.split(r"[\s(]+", document.text_before_cursor.lstrip())
        command = command_named(before[0]) if before else None
        if command == "download":
            yield from PathCompleter(expanduser=True).get_completions(
                Document(word), complete_event
            )
            return
        with suppress(Error, UserError):
            offers = self._arguments(command, before[1:], word) if command else {}
            for text, meaning in (offers if before else self._commands()).items():
                if text.casefold().startswith(word.casefold()):
                    yield Completion(printable(text), -len(word), display_meta=printable(meaning))

    def _commands(self) -> Mapping[str, str]:
        language = self._shell.language
        return {each[language]: each[f"help_{language}"] for each in COMMANDS}

    def _arguments(self, command: str, earlier: list[str], word: str) -> Mapping[str, str]:
        shell = self._shell
        match command, *earlier[:1]:
            case ("find", *_) | ("delete", "query") if word.startswith("@") or command == "delete":
                return {mention(it.name): it.text for it in shell.connection.saved_queries()}
            case ("find", *_):
                return {**self._indexes(), **_plain(_OPERATORS), **self._sets()}
            case ("scan",):
                return self._indexes()
            case ("use",):
                return self._sets()
            case ("restore",) | ("delete", "set"):
                return _plain(each.name for each in shell.connection.saved_sets())
            case ("open",):
                return server_names(shell)
            case ("database", *_):
                return _plain(database_names(shell))
            case ("save" | "delete", _):
                return {}
        return _plain(_WORDS.get(command, ()))

    def _indexes(self) -> dict[str, str]:
        translate = self._shell.messages.gettext
        every = sorted(
            self._shell.connection._indexes.indexes.values(), key=lambda it: len(it.name)
        )
        return {each.name: translate(each.label) if each.label else "" for each in every}

    def _sets(self) -> dict[str, str]:
        return {f"s{number}": each.query for number, each in self._shell.place.sets.items()}


def _plain(words: Iterable[str]) -> dict[str, str]:
    return dict.fromkeys(words, "")


def run(
    home: DataDir,
    target: str | None,
    databases: Sequence[str],
    language: str,
    options: dict[str, Any],
) -> bool:
    """False if a command failed with nobody there to see it."""
    shell = Shell(home, text_console(), language)
    attended, succeeded = sys.stdin.isatty(), True
    try:
        connect(shell, target, options, databases)
    except (Error, UserError) as error:
        if target is not None or options["user"]:
            raise UserError(printable(str(error))) from None
        report(shell, error)  # `open` can still reach another server
    if attended:
        shell.say(shell._("Type help for the commands, and Tab to complete a word."), "dim")
    try:
        for line in _typed(shell) if attended else _piped():
            try:
                succeeded &= execute(shell, line)
            except (KeyboardInterrupt, click.Abort):
                if not attended:
                    raise
                shell.say(shell._("Interrupted."), "dim")
            if shell.finished:
                break
    finally:
        for place in filter(None, (shell.opened, shell.gateway)):
            place.connection.close()
    return attended or succeeded


def _piped() -> Iterator[str]:
    return (line.decode("utf-8-sig", "replace") for line in sys.stdin.buffer)


def _typed(shell: Shell) -> Iterator[str]:
    session: PromptSession[str] = PromptSession(
        history=_history(),
        completer=ShellCompleter(shell),
        complete_while_typing=False,
        complete_in_thread=True,
        auto_suggest=AutoSuggestFromHistory(),
    )
    while True:
        try:
            yield from session.prompt([("bold ansigreen", _where(shell)), ("", "> ")]).splitlines()
        except KeyboardInterrupt:
            continue
        except EOFError:
            return


def _where(shell: Shell) -> str:
    if shell.opened is None:
        return "amicus"
    connection = shell.connection
    return printable(f"{connection._line.profile.name}/{'+'.join(connection.databases)}")


def _history() -> History:
    """What someone searched for is theirs alone to read."""
    try:
        folder = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "amicus"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        (path := folder / "history").touch(mode=0o600)
    except (OSError, RuntimeError):
        return InMemoryHistory()
    return FileHistory(path)
