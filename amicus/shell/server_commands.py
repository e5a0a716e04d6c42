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
from amicus.shell.views import choice_table
from common.model.diagnostics import Condition
from common.model.errors import UserError
from common.model.query import AttributeType
from common.protocols.z3950.client import find_target
from common.query.ccl import CclIndex
from common.runtime.translation import LANGUAGES

LOCAL = "local"


def connect(
    shell: Shell, target: str | None, options: dict[str, Any], databases: Sequence[str] = ()
) -> None:
    """Open a server in place of the current one, which stays open if this fails."""
    connection = open_target(shell.data_dir, target, **options)
    connection.databases = databases or connection.databases
    replaced = shell.opened, shell.gateway
    shell.opened = OpenServer(connection, target, options)
    link = shell.session.link
    if link.is_direct_apm and target is not None:
        shell.gateway = shell.opened
    for server in replaced:
        if server and server is not shell.gateway:
            server.connection.close()
    software = link.software.partition("/")[0]  # YAZ adds its own name and version
    about = link.profile.label or ("" if link.through_gateway or not target else software)
    name = f"{link.profile.name} ({about})" if about else link.profile.name
    shell.echo(shell._("Connected to {name}.", name=name))


def open_server(shell: Shell, text: str) -> None:
    """Open a profile, an address, `local` or a gateway's @NAME; with no name, reconnect.

    Credentials are reused only for the server that they were given for.
    """
    gateway, is_profile = shell.gateway, find_target(shell.data_dir.settings.targets, text)
    if not text:
        server = shell.server
        connect(shell, server.target, server.options, server.connection.databases)
    elif text.lower() == LOCAL and not is_profile:
        connect(shell, None, {})
    elif gateway and gateway.target and text.startswith(GATEWAY_MARK):
        found = find_target(shell.data_dir.settings.targets, gateway.target)
        address = found[1].address if found else gateway.target
        host = re.sub(r"(?<![:/])/.*", "", address)
        connect(shell, gateway.target, gateway.options | {"address": f"{host}/{text}"})
    else:
        connect(shell, text, {})


def list_servers(shell: Shell, _text: str) -> None:
    rows = server_names(shell).items()
    shell.console.print(choice_table((shell._("Server"), shell._("Description")), rows))


def server_names(shell: Shell) -> dict[str, str]:
    """The names that `open` takes, with their descriptions."""
    names = {LOCAL: shell._("The fleet in {path}", path=shell.data_dir.path)}
    names |= {
        name: profile.label or profile.address
        for name, profile in shell.data_dir.settings.targets.items()
    }
    if shell.gateway:
        with suppress(Error):  # the gateway may have closed an idle connection
            gateway_targets = shell.gateway.connection.targets()
            names |= {GATEWAY_MARK + name: label for name, label in gateway_targets.items()}
    return names


def login(shell: Shell, text: str) -> None:
    server = shell.server
    if not text or not sys.stdin.isatty():
        raise UserError(shell._("Use: login USER, at a terminal"))
    password = click.prompt(shell._("Password"), "", hide_input=True, show_default=False)
    options = server.options | {"user": text, "password": password}
    connect(shell, server.target, options, server.connection.databases)


def choose_databases(shell: Shell, text: str) -> None:
    """Choose the databases to search, or with no names list them."""
    sizes = database_names(shell)
    if not text:
        _list_databases(shell, sizes)
        return
    spellings = {name.casefold(): name for name in sizes}
    names = [text] if text.casefold() in spellings else re.findall(r"[^\s+,]+", text)
    if not names:
        raise DatabaseUnavailable(Condition.DATABASE_DOES_NOT_EXIST, text)
    shell.connection.databases = [spellings.get(name.casefold(), name) for name in names]
    unknown = {name.casefold() for name in names} - {*spellings, "any"}
    if unknown and shell.session.link.is_amicus:
        shell.echo(shell._("The server does not list {name}.", name=", ".join(unknown)), "yellow")


def _list_databases(shell: Shell, sizes: dict[str, int | None]) -> None:
    chosen = {name.casefold() for name in shell.connection.databases}
    rows = [
        (name, "" if size is None else shell.format_number(size), "*" * (name.casefold() in chosen))
        for name, size in sizes.items()
    ]
    headings = shell._("Database"), shell._("Records"), shell._("Chosen")
    shell.console.print(choice_table(headings, rows, numeric={1}))


def database_names(shell: Shell) -> dict[str, int | None]:
    """The known databases, with their numbers of records if the server gives them."""
    if (description := shell.session.describe()) and description.databases:
        return {database.name: database.records for database in description.databases}
    profile = shell.session.link.profile
    names = *profile.databases, *profile.other_databases, *shell.connection.databases
    return dict.fromkeys(names)


def list_indexes(shell: Shell, text: str) -> None:
    """List index names. A catalogue has hundreds of its own, so they need `all` or a word."""
    indexes, word = shell.session.all_indexes.indexes.values(), text.casefold()
    rows = [
        (index.name, shell.messages.gettext(index.label) if index.label else "")
        for index in indexes
        if word or not _is_catalogue_index(index)
    ]
    if word not in ("all", "tout"):
        rows = [row for row in rows if word in " ".join(row).casefold()]
    shell.console.print(choice_table((shell._("Index"), shell._("Description")), rows))
    if not word and len(rows) < len(indexes):
        shell.echo(shell._("There are more. Type indexes all, or indexes WORD."), "dim")


def _is_catalogue_index(index: CclIndex) -> bool:
    """Whether it is one of the catalogue's own, whose Use attribute is a name and not a number."""
    return isinstance(index.attributes.get(AttributeType.USE), str) and not index.form


def set_language(shell: Shell, text: str) -> None:
    """Choose a language by its first two letters ("an" is anglais), or switch to the other."""
    other = LANGUAGES[LANGUAGES.index(shell.language) - 1]
    chosen = {"": other, "an": "en"}.get(text[:2].lower(), text[:2].lower())
    if chosen not in LANGUAGES:
        raise UserError(shell._("Choose en or fr."))
    shell.language = chosen
    shell.echo(shell._("The shell now speaks English."))
