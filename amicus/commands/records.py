"""The subcommands that move and change records: load, delete, heading and export."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from time import monotonic
from typing import BinaryIO

import click

from amicus.admin.export import export_records
from amicus.admin.heading_change import rename_heading
from amicus.admin.load import Loader, LoadReport, RejectsFile, describe_reject
from amicus.admin.progress import progress_bar, report_waiting
from amicus.commands.options import data_option
from amicus.terminal import printable
from common.catalogue.fulltext.engine import ALL_ENGINES
from common.catalogue.index.version import IndexConfig
from common.catalogue.write.changes import ChangeOutcome
from common.catalogue.write.incoming import incoming_deletion
from common.catalogue.write.writer import (
    CatalogueWriter,
    check_database_name,
    is_readable,
    open_reader,
    open_writer,
    require_catalogue,
)
from common.marc.formats import OUTPUT_FORMATS, decode_lines, write_records
from common.marc.sources import split_files, total_bytes
from common.marc.stages import RecordKind, Reject
from common.marc.stored import to_pymarc
from common.model.errors import UserError
from common.runtime.data_dir import DataDir

MAX_REJECTS_SHOWN = 10
LARGE_FOR_WHOOSH = 100_000  # from this many records, a load recommends Tantivy
_FLAVOUR_NAMES = {"marc21": "MARC 21", "unimarc": "UNIMARC", "cnmarc": "CNMARC"}


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option(
    "--database",
    default="Default",
    show_default=True,
    metavar="NAME",
    help="The database to load into. It is made if it is new.",
)
@click.option(
    "--fulltext",
    type=click.Choice(ALL_ENGINES),
    help="The full-text engine of a new catalogue.  [default: whoosh, or on PostgreSQL postgres]",
)
@click.option(
    "--encoding",
    metavar="E",
    help="The character set, where the bytes cannot tell: gb18030, big5, cp1251, koi8-r...",
)
@click.option("--dry-run", is_flag=True, help="Report what would happen, and write nothing.")
@data_option
def load_command(
    files: tuple[str, ...],
    database: str,
    fulltext: str | None,
    encoding: str | None,
    dry_run: bool,
    data_dir: DataDir,
) -> None:
    """Add or replace records.

    Each FILE is ISO 2709, MARCXML, MarcXchange, MARC-in-JSON, MarcEdit text or Aleph sequential,
    told from its content. It may be gzip, zip, a folder, or - for standard input.

    Exits 0 if all was loaded, 1 if only some was, 2 if nothing was done.
    """
    check_database_name(database)
    started, rejects = monotonic(), RejectsFile(data_dir)
    gc.set_threshold(1_000_000)  # a load allocates heavily, so collect seldom

    def on_reject(reject: Reject) -> None:
        if loader.report.rejected <= MAX_REJECTS_SHOWN or dry_run:
            click.echo(f"rejected: {describe_reject(reject)}", err=True)
        if not dry_run:
            rejects.add(reject)

    writer = None
    try:
        with progress_bar("Loading", total_bytes(files)) as advance:
            raw_records = split_files(files, encoding, advance)
            opener = _dry_run_writer(data_dir) if dry_run else _load_writer(data_dir, fulltext)
            with opener as writer:
                loader = Loader(writer, database, on_reject, dry_run)
                loader.load(raw_records, encoding)
    except (UserError, KeyboardInterrupt) as error:
        cause = printable(str(error)) or "interrupted"
        if writer and writer.has_committed:
            raise click.ClickException(f"the load stopped part-way: {cause}") from None
        raise UserError(cause) from None
    report = loader.report
    for line in _summarise_load(report, dry_run, monotonic() - started):
        click.echo(line)
    if rejects.path:
        click.echo(
            f"The rejected records' causes are in {rejects.path}, and their bytes beside it."
        )
    click.get_current_context().exit(_load_status(report))


def _load_status(report: LoadReport) -> int:
    """0 if every record was loaded, or else 1. Raises `UserError` if none could be read."""
    if not report.outcomes:
        raise UserError("nothing was loaded: no record could be read")
    outcomes = {outcome for counts in report.outcomes.values() for _kind, outcome in counts}
    return 1 if report.rejected or ChangeOutcome.AMBIGUOUS in outcomes else 0


@contextmanager
def _dry_run_writer(data_dir: DataDir) -> Iterator[CatalogueWriter]:
    """A writer on the catalogue, or on a temporary one, so that a dry run creates nothing."""
    with TemporaryDirectory() as folder:
        target = data_dir if is_readable(data_dir) else DataDir(Path(folder))
        with open_writer(target, on_wait=report_waiting) as writer:
            yield writer


@contextmanager
def _load_writer(data_dir: DataDir, engine: str | None) -> Iterator[CatalogueWriter]:
    """A writer on the catalogue. An empty one first takes the engine and the current tables."""
    with open_writer(data_dir, engine, on_wait=report_waiting) as writer:
        other_engine = engine not in (None, writer.index_version.engine)
        outdated = writer.index_version.config != IndexConfig.current(data_dir)
        if (other_engine or outdated) and not _record_count(writer):
            writer.reindex(engine)
        elif other_engine:
            raise UserError(
                f"the catalogue uses {writer.index_version.engine}; "
                f"to change that, run: amicus reindex --fulltext {engine}"
            )
        elif outdated:
            _print_note(
                "the indexing tables or settings have changed; run amicus reindex to apply them"
            )
        yield writer
        if writer.index_version.engine == "whoosh" and _record_count(writer) >= LARGE_FOR_WHOOSH:
            _print_note(
                "at this size Tantivy is much faster than Whoosh: amicus reindex --fulltext tantivy"
            )


def _record_count(writer: CatalogueWriter) -> int:
    return sum(database.records for database in writer.catalogue.databases())


def _print_note(text: str) -> None:
    click.echo(f"Note: {text}", err=True)


def _summarise_load(report: LoadReport, dry_run: bool, seconds: float) -> Iterator[str]:
    flavours = ", ".join(
        f"{count} {_FLAVOUR_NAMES[name]}" for name, count in report.flavours.most_common()
    )
    yield (
        f"{'Would load' if dry_run else 'Loaded'} {report.flavours.total()} records"
        f"{f' ({flavours})' if flavours else ''} in {seconds:.1f} s; {report.rejected} rejected."
    )
    for database, outcomes in report.outcomes.items():
        for kind in dict.fromkeys(kind for kind, _ in sorted(outcomes)):
            counts = (
                f"{outcomes[kind, outcome]} {outcome}"
                for outcome in ChangeOutcome
                if outcomes[kind, outcome]
            )
            yield f"  {database}, {kind}: {', '.join(counts)}"
        if count := report.unattached[database]:
            yield f"  {database}: {count} holdings have no record, and are kept until it is loaded"
    for repair, count in report.repairs.most_common():
        yield f"  repaired in {count}: {repair}"


@click.command()
@click.argument("control_numbers", nargs=-1, metavar="[NUMBER]...")
@click.option("--database", default="Default", show_default=True, metavar="NAME")
@click.option(
    "--from",
    "numbers_file",
    type=click.File("rb"),
    help="A file of numbers, one to a line; - is standard input.",
)
@click.option(
    "--agency",
    default="",
    metavar="CODE",
    help="The records' 003, if two agencies use the same number.",
)
@click.option("--holdings", is_flag=True, help="The numbers are those of holdings records.")
@data_option
def delete_command(
    control_numbers: tuple[str, ...],
    database: str,
    numbers_file: BinaryIO | None,
    agency: str,
    holdings: bool,
    data_dir: DataDir,
) -> None:
    """Delete records by their control numbers (001).

    Exits 0 if all were deleted, 1 if only some were, 2 if none was.
    """
    listed = decode_lines(numbers_file.read()) if numbers_file else []
    numbers = list(dict.fromkeys(filter(None, map(str.strip, [*control_numbers, *listed]))))
    if not numbers:
        raise click.UsageError("give the control numbers of the records to delete")
    require_catalogue(data_dir)
    deleted = 0
    with open_writer(data_dir, on_wait=report_waiting) as writer:
        key, description = writer.catalogue.require(database)
        changes = writer.change_set(key)
        for number in numbers:
            kind: RecordKind = "holdings" if holdings else description.record_type.value
            [(_, outcome)] = changes.apply([incoming_deletion(number, kind, agency)])
            if outcome == ChangeOutcome.DELETED:
                deleted += 1
            else:
                click.echo(printable(f"{number}: {outcome}"), err=True)
        writer.commit()
    click.echo(f"Deleted {deleted} of {len(numbers)} from {description.name}.")
    click.get_current_context().exit(0 if deleted == len(numbers) else 1 if deleted else 2)


@click.group()
def heading_group() -> None:
    """Change a heading wherever it is used."""


@heading_group.command()
@click.argument("old")
@click.argument("new")
@click.option(
    "--index",
    "indexes",
    multiple=True,
    metavar="NAME",
    help="Only the headings of this index. May be repeated.  "
    "[default: author, subject, series and uniform title]",
)
@click.option(
    "--database",
    "names",
    multiple=True,
    metavar="NAME",
    help="Only in this database. May be repeated.  [default: all]",
)
@click.option("--dry-run", is_flag=True, help="Count the records, and change none.")
@data_option
def rename(
    old: str,
    new: str,
    indexes: tuple[str, ...],
    names: tuple[str, ...],
    dry_run: bool,
    data_dir: DataDir,
) -> None:
    """Change the heading OLD to NEW in every record that uses it.

    OLD is matched as an exact search is, and subdivisions after it are kept. NEW is plain text, or
    subfields as in '$aTwain, Mark,$d1835-1910'. Searchers see all the records change at once.
    """
    require_catalogue(data_dir)
    with open_writer(data_dir, on_wait=report_waiting) as writer:
        catalogue = writer.catalogue
        databases = dict.fromkeys(
            [catalogue.require(name)[1] for name in names] or catalogue.databases()
        )
        counts = rename_heading(writer, databases, indexes, old, new)
        if not dry_run:
            writer.commit()
    if not any(counts.values()):
        raise UserError(printable(f"no record has the heading {old!r} to change"))
    for name, count in counts.items():
        if count:
            click.echo(f"{name}: {count} records {'would change' if dry_run else 'changed'}.")


@click.command()
@click.option("--database", default="Default", show_default=True, metavar="NAME")
@click.option(
    "--format",
    "file_format",
    type=click.Choice(list(OUTPUT_FORMATS)),
    default="marc",
    show_default=True,
    help="marc is ISO 2709. All are in UTF-8.",
)
@data_option
def export_command(database: str, file_format: str, data_dir: DataDir) -> None:
    """Write a database's records to standard output.

    Exits 1 if the format could not hold some record exactly; each is named on standard error.
    """
    problems = []

    def on_problem(record: bytes, cause: str) -> None:
        problems.append(cause)
        numbers = to_pymarc(record).get_fields("001")
        control_number = numbers[-1].data if numbers else "with no 001"
        click.echo(printable(f"record {control_number}: {cause}"), err=True)

    with open_reader(data_dir) as catalogue:
        catalogue.require(database)
        try:
            records = export_records(catalogue, database)
            write_records(records, file_format, sys.stdout.buffer, on_problem)
            sys.stdout.buffer.flush()
        except BrokenPipeError:
            raise
        except OSError as error:
            raise UserError(
                f"cannot write the export, so it is incomplete: {error.strerror}"
            ) from None
    if problems:
        click.echo("The formats json and mrk can hold every record.", err=True)
        click.get_current_context().exit(1)
