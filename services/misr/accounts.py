"""Accounts: what is kept of each, and what that lets it do."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import Any

from msgspec import Struct
from msgspec.structs import asdict
from sqlalchemy import Connection, Engine, Row, bindparam
from sqlalchemy.exc import IntegrityError

from common.bus.accounts import ANONYMOUS, AccountLimits, Grant, Privilege
from common.model.errors import UserError
from common.model.retrieval import Database
from common.runtime.settings.sections import AccessSettings
from services.misr.store import SAVED_WORK_TABLES, accounts

MAX_NAME_CHARACTERS = 64
# Z39.50's "user/password" and HTTP's "user:password" leave no room for / or : in a name.
_NAME = re.compile(rf"\w[\w.@+-]{{0,{MAX_NAME_CHARACTERS - 1}}}")
_BY_KEYS = accounts.select().where(accounts.c.key.in_(bindparam("keys", expanding=True)))


class Account(Struct, frozen=True):
    name: str
    password_hash: str | None = None
    databases: tuple[str, ...] | None = None  # None is all, present and future
    privileges: frozenset[Privilege] = frozenset()
    limits: AccountLimits = AccountLimits()


def fold_name(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def visible_databases(account: Account, access: AccessSettings) -> tuple[str, ...] | None:
    """None is every database."""
    if account.name != ANONYMOUS:
        return account.databases
    if not access.anonymous:
        return ()
    return None if "*" in access.anonymous_databases else access.anonymous_databases


def grant_for(
    account: Account, existing: Sequence[Database], access: AccessSettings, elsewhere: int = 0
) -> Grant | None:
    """None for the anonymous account while it is turned off."""
    if account.name == ANONYMOUS and not access.anonymous:
        return None
    names = visible_databases(account, access)
    if names is not None:
        allowed = {name.casefold() for name in names}
        existing = [database for database in existing if database.name.casefold() in allowed]
    return Grant(account.name, account.privileges, account.limits, tuple(existing), elsewhere)


class AccountStore:
    """Names ignore case. The anonymous account always exists, with or without a row."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def find(self, name: str) -> Account | None:
        return next(iter(self.find_many([name])), None)

    def get(self, name: str) -> Account:
        if account := self.find(name):
            return account
        raise UserError(f"there is no account {name!r}")

    def find_many(self, names: Collection[str]) -> list[Account]:
        keys = [fold_name(name) for name in names if _is_name(name)]
        with self._engine.connect() as connection:
            found = [_account(row) for row in connection.execute(_BY_KEYS, {"keys": keys})]
        return _with_anonymous(found) if ANONYMOUS in keys else found

    def all(self) -> list[Account]:
        with self._engine.connect() as connection:
            found = [_account(row) for row in connection.execute(accounts.select())]
        return sorted(_with_anonymous(found), key=lambda account: fold_name(account.name))

    def add(self, account: Account) -> None:
        if not _is_name(account.name):
            raise UserError(
                f"{account.name!r} cannot be an account's name: use up to "
                f"{MAX_NAME_CHARACTERS} letters, digits and . _ @ + -"
            )
        taken = UserError(f"the account {account.name!r} exists; use `amicus user change`")
        if fold_name(account.name) == ANONYMOUS:
            raise taken
        try:
            with self._engine.begin() as connection:
                connection.execute(accounts.insert(), _row(account))
                # A namesake's session may have saved something just after its removal.
                _clear_belongings(connection, account.name)
        except IntegrityError:
            raise taken from None

    def change(self, account: Account) -> None:
        if account.name == ANONYMOUS and account.password_hash:
            raise UserError("the anonymous account has no password")
        row = _row(account)
        with self._engine.begin() as connection:
            update = accounts.update().where(accounts.c.key == row["key"]).values(row)
            if not connection.execute(update).rowcount and account.name == ANONYMOUS:
                connection.execute(accounts.insert(), row)

    def remove(self, name: str) -> None:
        if self.get(name).name == ANONYMOUS:
            raise UserError("turn the anonymous account off in amicus.toml, in [access]")
        with self._engine.begin() as connection:
            connection.execute(accounts.delete().where(accounts.c.key == fold_name(name)))
            _clear_belongings(connection, name)


def _clear_belongings(connection: Connection, name: str) -> None:
    for table in SAVED_WORK_TABLES:
        connection.execute(table.delete().filter_by(account=fold_name(name)))


def _is_name(name: str) -> bool:
    return bool(_NAME.fullmatch(unicodedata.normalize("NFC", name)))


def _with_anonymous(found: list[Account]) -> list[Account]:
    return found if any(each.name == ANONYMOUS for each in found) else [Account(ANONYMOUS), *found]


def _row(account: Account) -> dict[str, object]:
    limits = {name: value for name, value in asdict(account.limits).items() if value is not None}
    privileges = sorted(map(str, account.privileges))
    return asdict(account) | {
        "key": fold_name(account.name),
        "privileges": privileges,
        "limits": limits,
    }


def _account(row: Row[*tuple[Any, ...]]) -> Account:
    return Account(
        row.name,
        row.password_hash,
        None if row.databases is None else tuple(row.databases),
        frozenset(map(Privilege, row.privileges)),
        AccountLimits(**row.limits),
    )
