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
from amicus.shell.dispatch import COMMANDS, execute, print_error, resolve_command
from amicus.shell.saved_commands import query_reference
from amicus.shell.server_commands import connect, database_names, server_names
from amicus.shell.state import Shell
from amicus.shell.views import DISPLAYS
from amicus.terminal import printable
from common.model.errors import UserError
from common.runtime.data_dir import DataDir
from common.runtime.translation import LANGUAGES

_ARGUMENT_WORDS = {
    "show": DISPLAYS,
    "display": DISPLAYS,
    "language": LANGUAGES,
    "sort": ("title", "author", "date", "-date"),
    "save": ("query", "set"),
    "delete": ("query", "set", "log"),
}
_OPERATORS = "and", "or", "not", "near", "within"


class ShellCompleter(Completer):
    """Tab completion: a command's name, then whatever that command takes."""

    def __init__(self, shell: Shell) -> None:
        self._shell = shell

    def get_completions(
        self, document: Document, complete_event: CompleteEvent
    ) -> Iterator[Completion]:
        *before, word = re.split(r"[\s(]+", document.text_before_cursor.lstrip())
        command = resolve_command(before[0]) if before else None
        if command == "download":
            yield from PathCompleter(expanduser=True).get_completions(
                Document(word), complete_event
            )
            return
        with suppress(Error, UserError):
            candidates = self._arguments(command, before[1:], word) if command else {}
            for text, description in (candidates if before else self._commands()).items():
                if text.casefold().startswith(word.casefold()):
                    yield Completion(
                        printable(text), -len(word), display_meta=printable(description)
                    )

    def _commands(self) -> Mapping[str, str]:
        language = self._shell.language
        return {row[language]: row[f"help_{language}"] for row in COMMANDS}

    def _arguments(self, command: str, earlier: list[str], word: str) -> Mapping[str, str]:
        shell = self._shell
        match command, *earlier[:1]:
            case ("find", *_) | ("delete", "query") if word.startswith("@") or command == "delete":
                return {
                    query_reference(saved.name): saved.text
                    for saved in shell.connection.saved_queries()
                }
            case ("find", *_):
                return {**self._indexes(), **_undescribed(_OPERATORS), **self._sets()}
            case ("scan",):
                return self._indexes()
            case ("use",):
                return self._sets()
            case ("restore",) | ("delete", "set"):
                return _undescribed(saved.name for saved in shell.connection.saved_sets())
            case ("open",):
                return server_names(shell)
            case ("database", *_):
                return _undescribed(database_names(shell))
            case ("save" | "delete", _):
                return {}
        return _undescribed(_ARGUMENT_WORDS.get(command, ()))

    def _indexes(self) -> dict[str, str]:
        translate = self._shell.messages.gettext
        indexes = self._shell.session.all_indexes.indexes.values()
        return {
            index.name: translate(index.label) if index.label else ""
            for index in sorted(indexes, key=lambda index: len(index.name))
        }

    def _sets(self) -> dict[str, str]:
        return {f"s{number}": results.query for number, results in self._shell.server.sets.items()}


def _undescribed(words: Iterable[str]) -> dict[str, str]:
    return dict.fromkeys(words, "")


def run_shell(
    data_dir: DataDir,
    target: str | None,
    databases: Sequence[str],
    language: str,
    options: dict[str, Any],
) -> bool:
    """Run commands until the input ends. Returns False if they were piped and one failed."""
    shell = Shell(data_dir, text_console(), language)
    interactive, succeeded = sys.stdin.isatty(), True
    try:
        connect(shell, target, options, databases)
    except (Error, UserError) as error:
        if target is not None or options["user"]:
            raise UserError(printable(str(error))) from None
        print_error(shell, error)  # `open` can still reach another server
    if interactive:
        shell.echo(shell._("Type help for the commands, and Tab to complete a word."), "dim")
    try:
        for line in _typed_lines(shell) if interactive else _piped_lines():
            try:
                succeeded &= execute(shell, line)
            except (KeyboardInterrupt, click.Abort):
                if not interactive:
                    raise
                shell.echo(shell._("Interrupted."), "dim")
            if shell.finished:
                break
    finally:
        for server in filter(None, (shell.opened, shell.gateway)):
            server.connection.close()
    return interactive or succeeded


def _piped_lines() -> Iterator[str]:
    return (line.decode("utf-8-sig", "replace") for line in sys.stdin.buffer)


def _typed_lines(shell: Shell) -> Iterator[str]:
    session: PromptSession[str] = PromptSession(
        history=_open_history(),
        completer=ShellCompleter(shell),
        complete_while_typing=False,
        complete_in_thread=True,
        auto_suggest=AutoSuggestFromHistory(),
    )
    while True:
        try:
            text = session.prompt([("bold ansigreen", _prompt_text(shell)), ("", "> ")])
            yield from text.splitlines()
        except KeyboardInterrupt:
            continue
        except EOFError:
            return


def _prompt_text(shell: Shell) -> str:
    if shell.opened is None:
        return "amicus"
    return printable(f"{shell.session.link.profile.name}/{'+'.join(shell.connection.databases)}")


def _open_history() -> History:
    """The history file, readable only by its owner, or failing that a history in memory."""
    try:
        folder = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "amicus"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        (path := folder / "history").touch(mode=0o600)
    except (OSError, RuntimeError):
        return InMemoryHistory()
    return FileHistory(path)
