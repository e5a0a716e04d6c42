"""A proxy in this process, in front of servers that a test can watch and break."""

import asyncio
from contextlib import AsyncExitStack, asynccontextmanager, closing, contextmanager, suppress
from pathlib import Path

import pytest

from common.marc.stored import fields_of
from common.model.diagnostics import DiagnosticError
from common.model.oids import Syntax
from common.model.retrieval import RecordForm
from common.model.session import ClientIdentity
from common.protocols.z3950.server import serve
from common.query.pqf import parse
from common.runtime.settings.toml_file import convert_settings
from services.proxy.backend import ProxyBackend
from tests.support.backend import MemoryBackend

HOST = "127.0.0.1"
MARC = RecordForm(Syntax.MARC21.value, "F")


class Server(MemoryBackend):
    """A server behind a relay. Each of `faults` replaces the bytes of one response."""

    def __init__(self):
        super().__init__()
        self.faults = []  # each with whether to hang up afterwards
        self.admitting = asyncio.Event()
        self.admitting.set()
        self.heard = bytearray()
        self._writers = []

    async def open(self, client):
        await self.admitting.wait()
        return await super().open(client)

    def asked(self, method):
        return [call[1:] for call in self.calls if call[0] == method]

    def live(self):
        return [session for session in self.sessions if not session.closed]

    def hang_up(self):
        for writer in self._writers:
            writer.transport.abort()

    def die(self):
        self._listener.close()
        self.hang_up()

    async def listen(self):
        self._listener = await asyncio.start_server(self._relay, HOST, self.port)
        self.port = self._listener.sockets[0].getsockname()[1]

    @asynccontextmanager
    async def running(self):
        async with serve(self, HOST, 0, shutdown_seconds=0) as inner:
            self._inner, self.port = inner.port, 0
            await self.listen()
            try:
                yield self
            finally:
                self.die()

    async def _relay(self, reader, writer):
        async def requests():
            with closing(onward), suppress(OSError):
                while data := await reader.read(1 << 20):
                    self.heard += data
                    onward.write(data)

        async def responses():
            with closing(writer), suppress(OSError):
                while data := await answers.read(1 << 20):
                    is_init = data[0] == 0xB5
                    spoil, ends = self.faults.pop(0) if self.faults and not is_init else (bytes, 0)
                    writer.write(spoil(data))
                    if ends:
                        return

        self._writers.append(writer)
        with suppress(asyncio.CancelledError, OSError):
            answers, onward = await asyncio.open_connection(HOST, self._inner)
            await asyncio.gather(requests(), responses())


class Rig:
    def __init__(self, servers, folder, proxy, target):
        self.servers, self.server = servers, servers[0]
        self._addresses = [f"{HOST}:{server.port}" for server in servers]
        self.backend = ProxyBackend(self.settings(proxy, **target), folder)

    def settings(self, proxy=None, **target):
        targets = {"Default": {"addresses": self._addresses, **target}}
        return convert_settings({"proxy": {"targets": targets, **(proxy or {})}}, "the test")

    async def client(self, user=None, password=None, address="192.0.2.1"):
        return await self.backend.open(ClientIdentity(address, user, password))


@asynccontextmanager
async def rigged(servers=1, proxy=None, folder=Path(), **target):
    async with AsyncExitStack() as stack:
        running = [await stack.enter_async_context(Server().running()) for _ in range(servers)]
        rig = Rig(running, folder, proxy, target)
        with closing(rig.backend):
            yield rig


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.005)


async def find(session, pqf, name="1", database="Default", **options):
    return (await session.search([database], parse(pqf), name, **options)).count


async def numbers(session, name="1", start=1, count=30):
    records = await session.present(name, start, count, MARC)
    return [int(dict(fields_of(record.data))["001"]) for record in records]


@contextmanager
def refused(code, words=""):
    with pytest.raises(DiagnosticError) as caught:
        yield
    assert caught.value.diagnostic.code == code, caught.value
    assert words in caught.value.diagnostic.addinfo
