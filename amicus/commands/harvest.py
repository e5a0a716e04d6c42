"""The subcommand that follows an OAI-PMH provider."""

from tempfile import TemporaryFile
from typing import Any

import click
import httpx2

from amicus.admin.harvest import Harvest, PageSpool
from amicus.admin.load import LoadOptions
from amicus.admin.load_report import LoadReport
from amicus.admin.progress import progress_bar, report_waiting
from amicus.admin.provider import ProviderError, RemoteProvider, base_url
from amicus.commands.loading import load_options, load_status, run_load
from amicus.commands.options import data_option, password_for
from amicus.terminal import printable
from common.catalogue.write.writer import CatalogueWriter, open_writer
from common.marc.sources import split_bytes
from common.model.errors import UserError
from common.runtime.data_dir import DataDir


@click.command()
@click.argument("url")
@click.option("--set", "set_spec", metavar="SPEC", help="Only this set of the provider's.")
@click.option(
    "--prefix",
    metavar="PREFIX",
    help="The metadata format.  [default: the last one used, or the provider's fullest MARC]",
)
@click.option("--full", is_flag=True, help="Ask for every record again, and not only the changes.")
@click.option(
    "--timeout",
    type=click.FloatRange(0.001, 86_400),
    default=600,
    show_default=True,
    metavar="SECONDS",
    help="For each page.",
)
@click.option(
    "--retries",
    type=click.IntRange(0, 100),
    default=5,
    show_default=True,
    metavar="N",
    help="Of each request that fails.",
)
@load_options
@data_option
def harvest_command(
    url: str,
    set_spec: str | None,
    prefix: str | None,
    full: bool,
    timeout: float,
    retries: int,
    data_dir: DataDir,
    **load_flags: Any,
) -> None:
    """Load an OAI-PMH provider's records: all at first, and then its changes and deletions.

    URL may be https://user:password@host/path. With a user alone, the password is
    $AMICUS_PASSWORD, or is asked for. --replace-all implies --full.

    Exits 0 if all was loaded, 1 if only some was, 2 if nothing was done.
    """
    options, address = LoadOptions(**load_flags), _address(url)
    split_bytes(b"", "", options.encoding)  # refuses a bad --encoding before the download
    data_dir.create()
    with TemporaryFile(dir=data_dir.path) as file:
        with RemoteProvider(address, timeout, retries, _print_note) as provider:
            try:
                harvest = Harvest(
                    data_dir,
                    options.database,
                    provider,
                    PageSpool(file),
                    set_spec=set_spec,
                    prefix=prefix,
                    full=full or options.replace_all,
                )
            except ProviderError as error:
                raise UserError(f"cannot harvest {provider.name}: {error}") from None
            failure = _download(harvest, options)
        status = _load(harvest, options, data_dir)
    if failure:
        raise click.ClickException(
            printable(f"the harvest stopped part-way: {failure}. The next run will miss nothing")
        )
    click.get_current_context().exit(status)


def _address(url: str) -> httpx2.URL:
    address = base_url(url)
    if address.username and b":" not in address.userinfo:
        password = password_for(address.username, from_stdin=False)
        return address.copy_with(username=address.username, password=password)
    return address


def _download(harvest: Harvest, options: LoadOptions) -> ProviderError | None:
    """Returns the failure that ended the list early, if what came before it is to be loaded."""
    name, arguments = harvest.provider.name, harvest.arguments
    extent = f"changes since {arguments['from']}" if "from" in arguments else "every record"
    of_set = f" in the set {arguments['set']}" if "set" in arguments else ""
    click.echo(printable(f"Asking {name} for {extent}{of_set}, as {arguments['metadataPrefix']}."))
    if not (harvest.description.keeps_deletions or options.replace_all):
        click.echo(
            "Warning: this provider does not report deletions, so withdrawn records will stay. "
            "To remove them, harvest with --replace-all.",
            err=True,
        )
    try:
        with progress_bar("Downloading", None):
            harvest.download(_print_note)
    except ProviderError as error:
        if options.replace_all or not harvest.pages.count:
            raise UserError(f"cannot harvest {name}: {error}. Nothing was changed") from None
        return error
    return None


def _load(harvest: Harvest, options: LoadOptions, data_dir: DataDir) -> int:
    """Load what was downloaded, and return the exit status."""

    def remember(writer: CatalogueWriter, report: LoadReport) -> None:
        if report.flavours or report.skipped:
            harvest.remember(writer)

    if harvest.pages.count:
        with progress_bar("Loading", harvest.pages.count) as advance:
            records = harvest.records(options.encoding, advance)
            return load_status(
                run_load(data_dir, records, options, harvest.check_unchanged, remember)
            )
    if options.replace_all:
        raise UserError("the provider has no records to replace the database's with")
    if "from" not in harvest.arguments:
        click.echo("The provider has no records.")
        return 0
    with open_writer(data_dir, on_wait=report_waiting) as writer:
        harvest.check_unchanged(writer)
        harvest.remember(writer)
    click.echo("The provider has no changes.")
    return 0


def _print_note(text: str) -> None:
    click.echo(printable(f"Note: {text}"), err=True)
