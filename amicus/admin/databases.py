"""Renaming and dropping databases, together with all that names them. Access never widens."""

from collections.abc import Iterator, Mapping

from sqlalchemy import Engine

from amicus.admin.load import AUTHORITIES_SUFFIX
from common.bus.accounts import ANONYMOUS
from common.catalogue.reader import CatalogueReader
from common.catalogue.write.databases import remove_database, set_database_name
from common.catalogue.write.writer import CatalogueWriter, check_database_name
from common.frontend.permissions import find_alias
from common.model.errors import UserError
from common.model.retrieval import Database, RecordType
from common.runtime.settings.sections import Settings
from services.misr.accounts import AccountStore, visible_databases
from services.misr.database_names import (
    forget_name,
    grant_new_names,
    is_in_saved_set,
    retire_old_names,
)


def rename_database(writer: CatalogueWriter, store: Engine, old: str, new: str) -> dict[str, str]:
    """Rename a database and its authorities' companion, and return the new names by the old.

    `store` is the accounts store. Raises `UserError` if a new name is taken, or would let an
    account see records that it cannot see now.
    """
    catalogue = writer.catalogue
    grants = _read_grants(store, catalogue.data_dir.settings)
    is_committed = _was_interrupted(catalogue, store, grants, old, new)
    _, database = catalogue.require(new if is_committed else old)
    renames = {old: database.name} if is_committed else {database.name: new}
    if find_companion(catalogue, database):
        renames |= {a + AUTHORITIES_SUFFIX: b + AUTHORITIES_SUFFIX for a, b in renames.items()}
    if not is_committed:
        for old_name, new_name in renames.items():
            _check_new_name(catalogue, grants, old_name, new_name)
            set_database_name(writer, catalogue.require(old_name)[0], new_name)
        grant_new_names(store, renames)
        writer.commit()
    retire_old_names(store, renames)
    return renames


def drop_database(writer: CatalogueWriter, store: Engine, name: str) -> list[str]:
    """Drop a database, and return the accounts that are left with none to see."""
    key, database = writer.catalogue.require(name)
    grants = _read_grants(store, writer.catalogue.data_dir.settings)
    remove_database(writer, key)
    # Grants go before the commit, so that no crash leaves them to a later database of this name.
    forget_name(store, database.name)
    writer.commit()
    only_this = {database.name.casefold()}
    return [account for account in grants if grants[account] == only_this and account != ANONYMOUS]


def find_companion(catalogue: CatalogueReader, database: Database) -> str | None:
    """The database that has the authority records which were loaded into this one, if any."""
    key = catalogue.find(database.name + AUTHORITIES_SUFFIX)
    if key is None or database.record_type is not RecordType.BIBLIOGRAPHIC:
        return None
    companion = catalogue.databases_by_id()[key]
    return companion.name if companion.record_type is RecordType.AUTHORITY else None


def settings_naming(settings: Settings, name: str) -> Iterator[str]:
    """The settings in amicus.toml that name a database."""
    for alias_name, alias in settings.aliases.items():
        if alias.database.casefold() == name.casefold():
            yield f"aliases.{alias_name}.database"
    if name.casefold() in map(str.casefold, settings.access.anonymous_databases):
        yield "access.anonymous_databases"


def _read_grants(store: Engine, settings: Settings) -> dict[str, set[str]]:
    """The folded names that each account may see. Accounts that see everything are left out."""
    return {
        account.name: {name.casefold() for name in names}
        for account in AccountStore(store).all()
        if (names := visible_databases(account, settings.access)) is not None
    }


def _was_interrupted(
    catalogue: CatalogueReader, store: Engine, grants: Mapping[str, set[str]], old: str, new: str
) -> bool:
    """Whether this rename stopped after the catalogue's commit, with the old name still in use."""
    if catalogue.find(old) is not None or catalogue.find(new) is None:
        return False
    holders = [
        names
        for account, names in grants.items()
        if account != ANONYMOUS and old.casefold() in names
    ]
    if not all(new.casefold() in names for names in holders):
        return False
    return bool(holders) or is_in_saved_set(store, old)


def _check_new_name(
    catalogue: CatalogueReader, grants: Mapping[str, set[str]], old: str, new: str
) -> None:
    check_database_name(new)
    if catalogue.find(new) not in (None, catalogue.find(old)):
        raise UserError(f"there is a database {new!r} already")
    alias = find_alias(catalogue.data_dir.settings, new)
    if alias and alias[1].database.casefold() != new.casefold():
        raise UserError(f"{new!r} is an alias in amicus.toml, which would hide the database")
    if gaining := [
        f"{account} (access.anonymous_databases)" if account == ANONYMOUS else account
        for account, names in grants.items()
        if new.casefold() in names and old.casefold() not in names
    ]:
        raise UserError(
            f"these accounts may see a database named {new}, but not {old}: {', '.join(gaining)}; "
            f"first grant them {old}, or take {new} from them"
        )
