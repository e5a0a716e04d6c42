"""Running a line. commands.csv names the commands, and both languages' names always work."""

import re
import unicodedata
from collections.abc import Callable
from difflib import get_close_matches

from amicus.client.errors import ConnectionFailed, Diagnostic, QuerySyntaxError
from amicus.shell import saved_commands, search_commands, server_commands
from amicus.shell.state import Shell
from amicus.shell.views import listing
from common.model.errors import UserError
from common.model.tables import read_table

COMMANDS = read_table(__package__, "commands.csv")

# The fixed parts of the faults that also quote a word of the query.
_WORDING = re.compile(r"^unknown index|^there is no result set|(?<=\()is it")


def _help(shell: Shell, _text: str) -> None:
    language = shell.language
    lines = [
        (f"{it[language]} {it[f'arguments_{language}']}", it["short"], it[f"help_{language}"])
        for it in COMMANDS
    ]
    shell.console.print(listing((shell._("Command"), "", shell._("Description")), lines))
    shell.say(shell._("For example: f TW cats or dogs and SU pets and DA >1993"))
    shell.say(shell._("Also: not, near, within, ( ), wat?, wom#n, DA 1990-1999, s1, @saved"))


def _quit(shell: Shell, _text: str) -> None:
    shell.finished = True


_ACTIONS: dict[str, Callable[[Shell, str], None]] = {
    "find": search_commands.find,
    "cql": search_commands.cql,
    "pqf": search_commands.pqf,
    "scan": search_commands.scan,
    "term": search_commands.term,
    "list": search_commands.list_records,
    "show": search_commands.show,
    "next": search_commands.following,
    "previous": search_commands.previous,
    "display": search_commands.display,
    "sort": search_commands.sort,
    "download": search_commands.download,
    "sets": saved_commands.sets,
    "use": saved_commands.use,
    "log": saved_commands.log,
    "again": saved_commands.again,
    "save": saved_commands.save,
    "saved": saved_commands.saved,
    "restore": saved_commands.restore,
    "delete": saved_commands.delete,
    "indexes": server_commands.indexes,
    "distance": search_commands.distance,
    "database": server_commands.database,
    "servers": server_commands.servers,
    "open": server_commands.open_server,
    "login": server_commands.login,
    "language": server_commands.language,
    "help": _help,
    "quit": _quit,
}


def _plain(word: str) -> str:
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", word.casefold()))


_BY_NAME = {_plain(it[key]): it for it in COMMANDS for key in ("en", "fr", "short") if it[key]}
_BY_NAME |= {"exit": _BY_NAME["quit"], "server": _BY_NAME["open"]}


def command_named(word: str) -> str | None:
    """Its English name."""
    return _BY_NAME.get(_plain(word), {}).get("en")


def execute(shell: Shell, line: str) -> bool:
    """Run one line, and say whether it succeeded."""
    try:
        _dispatch(shell, line.strip())
        return True
    except (UserError, QuerySyntaxError, Diagnostic, ConnectionFailed) as error:
        report(shell, error)
        return False


def report(shell: Shell, error: Exception) -> None:
    translate = shell.messages.gettext
    if isinstance(error, QuerySyntaxError):
        for line in error.pointer().split("\n"):
            shell.console.print(line, no_wrap=True, crop=False, overflow="ignore")
        problem = _WORDING.sub(lambda found: translate(found[0]), error.problem)
        shell.say(shell._("Cannot read the query: {cause}", cause=translate(problem)), "red")
    elif isinstance(error, Diagnostic):
        cause = translate(error.message) + (f" ({error.addinfo})" if error.addinfo else "")
        shell.say(shell._("Diagnostic {code}: {cause}", code=error.code, cause=cause), "red")
    elif isinstance(error, ConnectionFailed):
        shell.say(shell._("No connection: {cause}", cause=error), "red")
        if shell.opened:
            shell.say(shell._("Type open to connect to the current server again."), "dim")
    else:
        shell.say(str(error), "red")


def _dispatch(shell: Shell, line: str) -> None:
    if not line or line.startswith("#"):
        return
    word, *rest = line.split(None, 1)
    if re.fullmatch(r"[0-9]+(-[0-9]*)?", word):
        search_commands.pick(shell, line)
    elif command := command_named(word):
        _ACTIONS[command](shell, "".join(rest))
    elif close := get_close_matches(_plain(word[:40]), _BY_NAME, 1, 0.75):
        name = _BY_NAME[close[0]][shell.language]
        raise UserError(shell._("There is no such command. Is it {name}?", name=name))
    else:
        raise UserError(shell._("There is no such command. To search, begin with f; or type help."))
