"""The subcommands that maintain a catalogue: check, reindex, backup and restore."""

from pathlib import Path

import click

from amicus.admin.backup import RESTORED_SETTINGS_FILE, back_up, restore
from amicus.admin.check import check_catalogue
from amicus.admin.progress import progress_bar, report_waiting
from amicus.commands.options import data_option
from common.catalogue.fulltext.engine import ALL_ENGINES
from common.catalogue.index.version import IndexConfig
from common.catalogue.write.writer import (
    has_unapplied_privacy_table,
    open_writer,
    require_catalogue,
)
from common.runtime.data_dir import DataDir


@click.command()
@data_option
def check_command(data_dir: DataDir) -> None:
    """Verify the SQL indexes and the full text against the records.

    Searches go on meanwhile; changes wait. Exits 1 if anything is wrong.
    """
    require_catalogue(data_dir)
    with open_writer(data_dir, on_wait=report_waiting) as writer:
        databases, index_version = writer.catalogue.databases(), writer.index_version
        with progress_bar("Checking", sum(database.records for database in databases)) as advance:
            faults = check_catalogue(writer, advance)
        if has_unapplied_privacy_table(writer.catalogue):
            click.echo("The privacy table has changed; amicus reindex applies it.")
    for database in databases:
        click.echo(f"{database.name}: {database.records} {database.record_type} records")
    if index_version.config != IndexConfig.current(data_dir):
        click.echo("The indexing tables or settings have changed; amicus reindex applies them.")
    for fault, count in faults.items():
        click.echo(f"Fault: {count} {fault}")
    if faults:
        click.echo("amicus reindex rebuilds every index from the records.")
        click.get_current_context().exit(1)
    click.echo(
        f"OK: the records, the SQL indexes and the full text ({index_version.engine}) agree."
    )


@click.command()
@click.option("--fulltext", type=click.Choice(ALL_ENGINES), help="Change to this full-text engine.")
@data_option
def reindex_command(fulltext: str | None, data_dir: DataDir) -> None:
    """Rebuild every index from the records, by the present tables and settings.

    The old indexes serve until the new ones are complete. Changes wait.
    """
    require_catalogue(data_dir)
    with open_writer(data_dir, fulltext, on_wait=report_waiting) as writer:
        total = sum(database.records for database in writer.catalogue.databases())
        with progress_bar("Indexing", total) as advance:
            writer.reindex(fulltext, advance)
    click.echo(f"Reindexed {total} records with {writer.index_version.engine}.")
    if data_dir.is_serving():
        from amicus.commands.fleet import reload_command

        click.get_current_context().invoke(reload_command, data_dir=data_dir)


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@data_option
def backup_command(file: Path, data_dir: DataDir) -> None:
    """Write the records, accounts, settings and semantics tables to FILE.

    Searches and changes go on meanwhile. FILE holds password hashes, so only its owner may read it.
    """
    back_up(data_dir, file)
    click.echo(f"Wrote {file} ({file.stat().st_size / 1e6:.1f} MB).")


@click.command()
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option(
    "--fulltext",
    type=click.Choice(ALL_ENGINES),
    help="The full-text engine.  [default: the one that was in use]",
)
@data_option
def restore_command(file: Path, fulltext: str | None, data_dir: DataDir) -> None:
    """Make a new data directory from a backup, and index it."""
    with progress_bar("Restoring", None):
        engine = restore(data_dir, file)
        is_file_based = engine != "postgres" and not data_dir.settings.store.url
        with open_writer(data_dir, fulltext or (engine if is_file_based else None)) as writer:
            databases = writer.catalogue.databases()
    for database in databases:
        click.echo(f"Restored {database.name}: {database.records} {database.record_type} records.")
    if (backup_settings := data_dir.path / RESTORED_SETTINGS_FILE).exists():
        click.echo(f"This directory keeps its own settings. The backup's are in {backup_settings}.")
