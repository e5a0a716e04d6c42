"""MISR's socket, and its answers to front ends."""

import asyncio
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from msgspec import msgpack
from sqlalchemy import Engine

from common.bus.accounts import (
    OWNER,
    Grant,
    GrantsReply,
    LoginRequest,
    MisrRequest,
    Privilege,
    RecordUsageRequest,
    RenewGrantsRequest,
)
from common.bus.envelopes import (
    PROBE,
    CancelNotice,
    InboundMessage,
    PeerHello,
    ReplyEnvelope,
    RequestEnvelope,
    encode,
    encode_raw,
)
from common.bus.envelopes import request_id as logged_id
from common.bus.jobs import DoneReply
from common.bus.listener import AsyncBusListener
from common.bus.sockets import bound_socket
from common.model.diagnostics import Condition, Diagnostic, DiagnosticError
from common.model.retrieval import BusValue, Database
from common.runtime.data_dir import DataDir
from common.runtime.logs import log_event
from common.runtime.process import FleetProcess
from services.misr import saved, usage
from services.misr.accounts import Account, AccountStore, grant_for
from services.misr.passwords import LoginThrottle
from services.misr.store import open_store

T = TypeVar("T")

_OWNER = Account(OWNER, privileges=frozenset(Privilege))
_decode = msgpack.Decoder(MisrRequest).decode


class RequestHandler:
    def __init__(
        self,
        data_dir: DataDir,
        engine: Engine,
        databases: Callable[[], Sequence[Database]],
        send: Callable[[bytes, bytes], bool],
    ) -> None:
        self._data_dir = data_dir
        self._engine = engine
        self._accounts = AccountStore(engine)
        self._databases = databases
        self._send = send
        self._logins = LoginThrottle()
        # One thread each, so that answers keep their order and a write holds up no login.
        self._reader = ThreadPoolExecutor(1, "read")
        self._writer = ThreadPoolExecutor(1, "write")
        self._fronts: dict[bytes, PeerHello] = {}
        self._connections: dict[str, dict[str, int]] = {}  # by front end, then by account
        self._tasks: dict[tuple[bytes, int], asyncio.Task[None]] = {}
        self._last_failure = ""

    def receive(self, peer: bytes, message: InboundMessage) -> None:
        if isinstance(message, PeerHello):
            self._fronts[peer] = message
        elif isinstance(message, RequestEnvelope) and (front := self._fronts.get(peer)):
            key = peer, message.id
            task = self._tasks[key] = asyncio.create_task(self._reply(peer, front, message))
            task.add_done_callback(lambda _: self._tasks.pop(key, None))
        elif isinstance(message, CancelNotice) and (peer, message.id) in self._tasks:
            self._tasks[peer, message.id].cancel()

    def tick(self) -> None:
        """Forget the connections of front ends that have gone."""
        for peer, front in list(self._fronts.items()):
            if not self._send(peer, PROBE):
                del self._fronts[peer]
                if all(other.name != front.name for other in self._fronts.values()):
                    self._connections.pop(front.name, None)

    async def close(self) -> None:
        """Front ends will put to the next MISR whatever this one leaves unanswered."""
        self._fronts.clear()
        for task in self._tasks.values():
            task.cancel()
        await asyncio.gather(*self._tasks.values(), return_exceptions=True)
        self._logins.close()
        self._reader.shutdown()
        self._writer.shutdown()

    async def _reply(self, peer: bytes, front: PeerHello, request: RequestEnvelope) -> None:
        logged_as = logged_id(front.instance, request.id)
        outcome: BusValue | Diagnostic
        try:
            outcome = await self._answer(front, _decode(request.body))
        except DiagnosticError as refusal:
            outcome = refusal.diagnostic
        except Exception as error:
            cause = type(error).__name__
            if cause != self._last_failure:  # with the store down, every renewal fails alike
                self._last_failure = cause
                log_event(
                    "request_failed", "error", request=logged_as, details=traceback.format_exc()
                )
            outcome = Diagnostic(Condition.TEMPORARY_SYSTEM_ERROR.value, f"{cause} in MISR")
        else:
            self._last_failure = ""
        self._send(peer, encode(ReplyEnvelope(request.id, encode_raw(outcome))))

    async def _answer(self, front: PeerHello, ask: MisrRequest) -> BusValue:
        match ask:
            case LoginRequest():
                return await self._log_in(ask)
            case RenewGrantsRequest():
                return await self._renew(front, ask.connections)
            case RecordUsageRequest():
                sender = f"{front.name} {front.instance}"
                await _on(self._writer, lambda: usage.record(self._engine, sender, ask))
                return DoneReply()
            case _:
                return await _on(self._writer, lambda: saved.answer(self._engine, ask))

    async def _log_in(self, login: LoginRequest) -> Grant:
        accounts, databases = await self._read([login.user])
        account = accounts[0] if accounts else None
        right = await self._logins.check(login, account.password_hash if account else None)
        if (
            right
            and account
            and (grant := grant_for(account, databases, self._data_dir.settings.access))
        ):
            return grant
        # A name that is no account's may be a password typed in the wrong place.
        log_event(
            "login_failed", "warning", account=account and account.name, address=login.address
        )
        raise DiagnosticError(Condition.BAD_USER_ID_OR_PASSWORD)

    async def _renew(self, front: PeerHello, connections: dict[str, int]) -> GrantsReply:
        self._connections[front.name] = connections
        others = [held for name, held in self._connections.items() if name != front.name]
        accounts, databases = await self._read(list(connections))
        grants = {}
        for account in [*accounts, _OWNER] if OWNER in connections else accounts:
            elsewhere = 0
            if account.limits.connections is not None:
                elsewhere = sum(held.get(account.name, 0) for held in others)
            if grant := grant_for(account, databases, self._data_dir.settings.access, elsewhere):
                grants[account.name] = grant
        return GrantsReply(grants)

    async def _read(self, names: list[str]) -> tuple[list[Account], Sequence[Database]]:
        return await _on(self._reader, lambda: (self._accounts.find_many(names), self._databases()))


async def _on(thread: ThreadPoolExecutor, call: Callable[[], T]) -> T:
    return await asyncio.get_running_loop().run_in_executor(thread, call)


async def serve(
    process: FleetProcess, databases: Callable[[], Sequence[Database]], stopping: asyncio.Event
) -> None:
    """`databases` lists those that exist. It is always called on one thread, not this one."""
    with open_store(process.data_dir) as engine, bound_socket(process.data_dir, "misr") as socket:
        listener = AsyncBusListener(socket)
        desk = RequestHandler(process.data_dir, engine, databases, listener.send)
        listener.start(desk.receive, desk.tick)
        process.ready()
        await stopping.wait()
        await desk.close()
        listener.stop()
