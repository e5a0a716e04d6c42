"""The commands that choose a server, an account, a database and a language."""

import re
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import click

from amicus.client.errors import DatabaseUnavailable, Error
from amicus.client.link import GATEWAY_MARK
from amicus.client.targets import open_target
from amicus.shell.state import OpenServer, Shell
from amicus.shell.views import listing
from common.model.diagnostics import Condition
from common.model.errors import UserError
from common.protocols.z3950.client import find_target
from common.runtime.translation import LANGUAGES

LOCAL = "local"


def connect(
    shell: Shell, target: str | None, options: dict[str, Any], databases: Sequence[str] = ()
) -> None:
    """The connection that is open stays so, unless the new one is made."""
    connection = open_target(shell.data_dir, target, **options)
    connection.databases = databases or connection.databases
    line, old, old_gateway = connection._line, shell.opened, shell.gateway
    shell.opened = OpenServer(connection, target, options)
    if line.ask and not line.through_gateway and target is not None:
        shell.gateway = shell.opened
    for place in (old, old_gateway):
        if place and place is not shell.gateway:
            place.connection.close()
    software = line.software.partition("/")[0]  # YAZ adds its own name and version
    about = line.profile.label or ("" if line.through_gateway or not target else software)
    name = f"{line.profile.name} ({about})" if about else line.profile.name
    shell.say(shell._("Connected to {name}.", name=name))


def open_server(shell: Shell, text: str) -> None:
    """Credentials go only to the server that they were given for."""
    gateway, is_own = shell.gateway, find_target(shell.data_dir.settings.targets, text)
    if not text:
        place = shell.place
        connect(shell, place.target, place.options, place.connection.databases)
    elif text.lower() == LOCAL and not is_own:
        connect(shell, None, {})
    elif gateway and gateway.target and text.startswith(GATEWAY_MARK):
        found = find_target(shell.data_dir.settings.targets, gateway.target)
        address = found[1].address if found else gateway.target
        server = re.sub(r"(?<![:/])/.*", "", address)
        connect(shell, gateway.target, gateway.options | {"address": f"{server}/{text}"})
    else:
        connect(shell, text, {})


def servers(shell: Shell, _text: str) -> None:
    rows = [(name, label) for name, label in server_names(shell).items()]
    shell.console.print(listing((shell._("Server"), shell._("Description")), rows))


def server_names(shell: Shell) -> dict[str, str]:
    names = {LOCAL: shell._("The fleet in {path}", path=shell.data_dir.path)}
    names |= {name: it.label or it.address for name, it in shell.data_dir.settings.targets.items()}
    if shell.gateway:
        with suppress(Error):  # it may have closed an idle connection
            listed = shell.gateway.connection.targets()
            names |= {GATEWAY_MARK + name: label for name, label in listed.items()}
    return names


def login(shell: Shell, text: str) -> None:
    place = shell.place
    if not text or not sys.stdin.isatty():
        raise UserError(shell._("Use: login USER, at a terminal"))
    password = click.prompt(shell._("Password"), "", hide_input=True, show_default=False)
    options = place.options | {"user": text, "password": password}
    connect(shell, place.target, options, place.connection.databases)


def database(shell: Shell, text: str) -> None:
    connection, known = shell.connection, database_names(shell)
    if not text:
        chosen = {name.casefold() for name in connection.databases}
        rows = [
            (name, "" if size is None else shell.number(size), "*" * (name.casefold() in chosen))
            for name, size in known.items()
        ]
        headings = shell._("Database"), shell._("Records"), shell._("Chosen")
        shell.console.print(listing(headings, rows, "1"))
        return
    spellings = {name.casefold(): name for name in known}
    names = [text] if text.casefold() in spellings else re.findall(r"[^\s+,]+", text)
    if not names:
        raise DatabaseUnavailable(Condition.DATABASE_DOES_NOT_EXIST, text)
    connection.databases = [spellings.get(name.casefold(), name) for name in names]
    if connection._line.is_amicus and (
        unknown := {it.casefold() for it in names} - {*spellings, "any"}
    ):
        shell.say(shell._("The server does not list {name}.", name=", ".join(unknown)), "yellow")


def database_names(shell: Shell) -> dict[str, int | None]:
    """With their sizes, where the server tells."""
    connection = shell.connection
    if (described := connection._describe()) and described.databases:
        return {each.name: each.records for each in described.databases}
    profile = connection._line.profile
    return dict.fromkeys((*profile.databases, *profile.other_databases, *connection.databases))


def indexes(shell: Shell, text: str) -> None:
    """A catalogue's own names are hundreds, so they are listed only when asked for."""
    every, wanted = shell.connection._indexes.indexes.values(), text.casefold()
    rows = [(it.name, shell.messages.gettext(it.label) if it.label else "") for it in every]
    if not wanted:
        own = {it.name for it in every if isinstance(it.attributes.get(1), str) and not it.form}
        rows = [row for row in rows if row[0] not in own]
    elif wanted not in ("all", "tout"):
        rows = [row for row in rows if wanted in " ".join(row).casefold()]
    shell.console.print(listing((shell._("Index"), shell._("Description")), rows))
    if not wanted and len(rows) < len(every):
        shell.say(shell._("There are more. Type indexes all, or indexes WORD."), "dim")


def language(shell: Shell, text: str) -> None:
    other = LANGUAGES[LANGUAGES.index(shell.language) - 1]
    chosen = {"": other, "an": "en"}.get(text[:2].lower(), text[:2].lower())
    if chosen not in LANGUAGES:
        raise UserError(shell._("Choose en or fr."))
    shell.language = chosen
    shell.say(shell._("The shell now speaks English."))
