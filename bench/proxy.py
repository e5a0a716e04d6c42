"""What the proxy adds to a request, and what its pool saves: `python -m bench.proxy`.

It starts yaz-ztest and `amicus proxy` on loopback. Direct and proxied requests take turns, so that
a busy machine slows both alike.
"""

import asyncio
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import count
from pathlib import Path
from statistics import median

import uvloop

from bench.servers import free_port
from common.model.oids import Syntax
from common.model.query import Term
from common.model.retrieval import Piggyback, RecordForm
from common.protocols.z3950.client import RemoteSession

HOST = "127.0.0.1"
SECONDS = 2.0  # for each case
SLOW_INIT_SECONDS = 0.1
MARC = RecordForm(Syntax.MARC21, "F")
SETTINGS = """
[proxy.targets.Default]
addresses = ["{host}:{plain}"]
[proxy.targets.Uncached]
addresses = ["{host}:{plain}"]
cache_seconds = 0
[proxy.targets.Slow]
addresses = ["{host}:{slow}"]
"""

Step = Callable[[], Awaitable[object]]
_numbers = count()


def new_query() -> Term:
    """yaz-ztest finds as many records as the number that a term starts with."""
    return Term(f"20 q{next(_numbers)}")


async def search(session: RemoteSession, database: str, query: Term | None, records: int) -> None:
    piggyback = Piggyback.first(records, MARC) if records else None
    found = await session.search([database], query or new_query(), "1", piggyback=piggyback)
    assert (found.count, len(found.records)) == (20, records), found


async def connect_and_search(port: int, database: str) -> None:
    async with await RemoteSession.connect(HOST, port) as session:
        await search(session, database, None, 1)


async def compare(label: str, direct: Step, proxied: Step) -> None:
    times: tuple[list[float], list[float]] = [], []
    end = time.monotonic() + SECONDS
    while time.monotonic() < end or len(times[0]) < 5:
        for step, samples in zip((direct, proxied), times, strict=True):
            started = time.perf_counter()
            await step()
            samples.append((time.perf_counter() - started) * 1000)
    direct_ms, proxied_ms = map(median, times)
    print(
        f"{label:46}{direct_ms:9.3f}{proxied_ms:9.3f}"
        f"{proxied_ms - direct_ms:+10.3f}{len(times[0]):8}"
    )


async def measure(ztest: int, slow: int, port: int) -> None:
    print(f"{'median, in ms':46}{'direct':>9}{'proxied':>9}{'added':>10}{'runs':>8}")
    async with (
        await RemoteSession.connect(HOST, ztest) as direct,
        await RemoteSession.connect(HOST, port) as proxied,
    ):
        for label, database, query, records in (
            ("a new search", "Default", None, 0),
            ("a new search with 10 records", "Default", None, 10),
            ("a repeated search with 10 records", "Default", new_query(), 10),
            ("a new search with 10 records, with no cache", "Uncached", None, 10),
        ):
            await compare(
                label,
                partial(search, direct, "Default", query, records),
                partial(search, proxied, database, query, records),
            )
        await compare(
            "a Present of 10 records, with no cache",
            partial(direct.present, "1", 11, 10, MARC),
            partial(proxied.present, "1", 11, 10, MARC),
        )
    for label, server, database in (
        ("connect, one search, close", ztest, "Default"),
        (f"the same, if Init takes {SLOW_INIT_SECONDS * 1000:.0f} ms more", slow, "Slow"),
    ):
        await compare(
            label,
            partial(connect_and_search, server, "Default"),
            partial(connect_and_search, port, database),
        )


async def relay_slowly(
    port: int, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    """Stands for a library system that takes a while to start a session."""

    async def copy(source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
        with suppress(OSError):
            while (data := await source.read(65_536)) and not sink.is_closing():
                sink.write(data)
        sink.close()

    with suppress(asyncio.CancelledError):
        await asyncio.sleep(SLOW_INIT_SECONDS)
        answers, requests = await asyncio.open_connection(HOST, port)
        await asyncio.gather(copy(reader, requests), copy(answers, writer))


@contextmanager
def running(port: int, *command: object) -> Iterator[None]:
    words = list(map(str, command))
    process = subprocess.Popen(words, stdout=subprocess.DEVNULL, start_new_session=True)
    try:
        while True:
            with suppress(ConnectionRefusedError), socket.create_connection((HOST, port)):
                break
            if process.poll() is not None:
                sys.exit(f"{' '.join(words)} did not start")
            time.sleep(0.05)
        yield
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGTERM)
        process.wait()


async def main() -> None:
    ztest, slow, port, http_port = (free_port() for _ in range(4))
    with (
        tempfile.TemporaryDirectory() as data,
        running(ztest, "yaz-ztest", "-v", "none", f"tcp:{HOST}:{ztest}"),
    ):
        Path(data, "amicus.toml").write_text(SETTINGS.format(host=HOST, plain=ztest, slow=slow))
        relay = await asyncio.start_server(partial(relay_slowly, ztest), HOST, slow)
        flags = "--data", data, "--port", port, "--http-port", http_port
        with running(http_port, sys.executable, "-m", "amicus", "proxy", *flags):
            await measure(ztest, slow, port)
        relay.close()


if __name__ == "__main__":
    uvloop.run(main())
