"""Running one command line. commands.csv names the commands; both languages' names always work."""

import re
import unicodedata
from collections.abc import Callable
from difflib import get_close_matches

from amicus.client.errors import ConnectionFailed, Diagnostic, QuerySyntaxError
from amicus.shell import saved_commands, search_commands, server_commands
from amicus.shell.state import Shell
from amicus.shell.views import choice_table
from common.model.errors import UserError
from common.model.tables import read_table
from common.query.syntax import ParseErrorKind

COMMANDS = read_table(__package__, "commands.csv")


def _help(shell: Shell, _text: str) -> None:
    language = shell.language
    lines = [
        (f"{row[language]} {row[f'arguments_{language}']}", row["short"], row[f"help_{language}"])
        for row in COMMANDS
    ]
    shell.console.print(choice_table((shell._("Command"), "", shell._("Description")), lines))
    shell.echo(shell._("For example: f TW cats or dogs and SU pets and DA >1993"))
    shell.echo(shell._("Also: not, near, within, ( ), wat?, wom#n, DA 1990-1999, s1, @saved"))


def _quit(shell: Shell, _text: str) -> None:
    shell.finished = True


_ACTIONS: dict[str, Callable[[Shell, str], None]] = {
    "find": search_commands.find,
    "cql": search_commands.cql,
    "pqf": search_commands.pqf,
    "scan": search_commands.scan,
    "term": search_commands.search_term,
    "list": search_commands.list_records,
    "show": search_commands.show,
    "next": search_commands.next_page,
    "previous": search_commands.previous_page,
    "display": search_commands.set_display,
    "sort": search_commands.sort,
    "download": search_commands.download,
    "sets": saved_commands.list_sets,
    "use": saved_commands.use_set,
    "log": saved_commands.list_log,
    "again": saved_commands.repeat_search,
    "save": saved_commands.save,
    "saved": saved_commands.list_saved,
    "restore": saved_commands.restore,
    "delete": saved_commands.delete,
    "indexes": server_commands.list_indexes,
    "distance": search_commands.set_distance,
    "database": server_commands.choose_databases,
    "servers": server_commands.list_servers,
    "open": server_commands.open_server,
    "login": server_commands.login,
    "language": server_commands.set_language,
    "help": _help,
    "quit": _quit,
}


def _fold(word: str) -> str:
    """Fold case and remove accents."""
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", word.casefold()))


_BY_NAME = {_fold(row[key]): row for row in COMMANDS for key in ("en", "fr", "short") if row[key]}
_BY_NAME |= {"exit": _BY_NAME["quit"], "server": _BY_NAME["open"]}


def resolve_command(word: str) -> str | None:
    """The English name of the command that has this name or abbreviation, in either language."""
    return _BY_NAME.get(_fold(word), {}).get("en")


def execute(shell: Shell, line: str) -> bool:
    """Run one line, and return whether it succeeded."""
    try:
        _dispatch(shell, line.strip())
        return True
    except (UserError, QuerySyntaxError, Diagnostic, ConnectionFailed) as error:
        print_error(shell, error)
        return False


def print_error(shell: Shell, error: Exception) -> None:
    """Print an error, translated as far as it can be."""
    if isinstance(error, QuerySyntaxError):
        for line in error.pointer().split("\n"):
            shell.console.print(line, no_wrap=True, crop=False, overflow="ignore")
        cause = _translate_problem(shell, error)
        shell.echo(shell._("Cannot read the query: {cause}", cause=cause), "red")
    elif isinstance(error, Diagnostic):
        cause = shell.messages.gettext(error.message) + (
            f" ({error.addinfo})" if error.addinfo else ""
        )
        shell.echo(shell._("Diagnostic {code}: {cause}", code=error.code, cause=cause), "red")
    elif isinstance(error, ConnectionFailed):
        shell.echo(shell._("No connection: {cause}", cause=error), "red")
        if shell.opened:
            shell.echo(shell._("Type open to connect to the current server again."), "dim")
    else:
        shell.echo(str(error), "red")


def _translate_problem(shell: Shell, error: QuerySyntaxError) -> str:
    """A problem that quotes the query is not a fixed message, so it is built from its details."""
    if error.kind is ParseErrorKind.UNKNOWN_SET:
        return shell._("there is no result set {quoted}", **error.details)
    if error.kind is ParseErrorKind.UNKNOWN_INDEX and "close" in error.details:
        return shell._("unknown index {quoted} (is it {close}?)", **error.details)
    if error.kind is ParseErrorKind.UNKNOWN_INDEX:
        return shell._("unknown index {quoted}", **error.details)
    return shell.messages.gettext(error.problem)


def _dispatch(shell: Shell, line: str) -> None:
    if not line or line.startswith("#"):
        return
    word, *rest = line.split(None, 1)
    if re.fullmatch(r"[0-9]+(-[0-9]*)?", word):
        search_commands.select_number(shell, line)
    elif command := resolve_command(word):
        _ACTIONS[command](shell, "".join(rest))
    elif similar := get_close_matches(_fold(word[:40]), _BY_NAME, 1, 0.75):
        name = _BY_NAME[similar[0]][shell.language]
        raise UserError(shell._("There is no such command. Is it {name}?", name=name))
    else:
        raise UserError(shell._("There is no such command. To search, begin with f; or type help."))
