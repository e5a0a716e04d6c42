"""A progress bar on standard error, when that is a terminal."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn


@contextmanager
def progress_bar(label: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Show a bar during the block, and give a function that advances it by a count."""
    console = Console(stderr=True)
    columns = *Progress.get_default_columns(), TimeElapsedColumn()
    with Progress(
        *columns,
        console=console,
        transient=True,
        disable=not console.is_terminal,
        refresh_per_second=4,
    ) as bar:
        # One step is never taken, so that the clock runs on while the last batches are written.
        task = bar.add_task(label, total=total and total + 1)
        yield lambda count: bar.advance(task, count)


def report_waiting() -> None:
    click.echo("Waiting for another command to finish changing the catalogue...", err=True)
