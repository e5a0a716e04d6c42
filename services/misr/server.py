"""MISR's socket, and its answers to front ends."""

import asyncio
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar, TypeVarTuple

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
    request_id,
)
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
Args = TypeVarTuple("Args")

_OWNER_ACCOUNT = Account(OWNER, privileges=frozenset(Privilege))
_decode_request = msgpack.Decoder(MisrRequest).decode


class RequestHandler:
    """Answers front ends' requests, each in a task of its own.

    To add a kind of request, add its message to `MisrRequest` and a case to `_handle`.
    """

    def __init__(
        self,
        data_dir: DataDir,
        engine: Engine,
        list_databases: Callable[[bool], Sequence[Database]],
        send: Callable[[bytes, bytes], bool],
    ) -> None:
        self._data_dir = data_dir
        self._engine = engine
        self._accounts = AccountStore(engine)
        self._list_databases = list_databases
        self._send = send
        self._throttle = LoginThrottle()
        # One thread each, so that answers keep their order and a write holds up no login.
        self._reader = ThreadPoolExecutor(1, "read")
        self._writer = ThreadPoolExecutor(1, "write")
        self._front_ends: dict[bytes, PeerHello] = {}
        self._connections: dict[str, dict[str, int]] = {}  # by front end, then by account
        self._tasks: dict[tuple[bytes, int], asyncio.Task[None]] = {}
        self._last_failure = ""

    def receive(self, peer: bytes, message: InboundMessage) -> None:
        if isinstance(message, PeerHello):
            self._front_ends[peer] = message
        elif isinstance(message, RequestEnvelope) and (front_end := self._front_ends.get(peer)):
            key = peer, message.id
            task = self._tasks[key] = asyncio.create_task(self._reply(peer, front_end, message))
            task.add_done_callback(lambda _: self._tasks.pop(key, None))
        elif isinstance(message, CancelNotice) and (peer, message.id) in self._tasks:
            self._tasks[peer, message.id].cancel()

    def tick(self) -> None:
        """Forget the connections of front ends that have disconnected."""
        for peer, front_end in list(self._front_ends.items()):
            if not self._send(peer, PROBE):
                del self._front_ends[peer]
                if all(other.name != front_end.name for other in self._front_ends.values()):
                    self._connections.pop(front_end.name, None)

    async def close(self) -> None:
        """Cancel the requests in progress. Front ends resend them to the next MISR."""
        self._front_ends.clear()
        for task in self._tasks.values():
            task.cancel()
        await asyncio.gather(*self._tasks.values(), return_exceptions=True)
        self._throttle.close()
        self._reader.shutdown()
        self._writer.shutdown()

    async def _reply(self, peer: bytes, front_end: PeerHello, request: RequestEnvelope) -> None:
        outcome: BusValue | Diagnostic
        try:
            outcome = await self._handle(front_end, _decode_request(request.body))
        except DiagnosticError as error:
            outcome = error.diagnostic
        except Exception as error:
            cause = type(error).__name__
            if cause != self._last_failure:  # with the store down, every renewal fails alike
                self._last_failure = cause
                log_id = request_id(front_end.instance, request.id)
                log_event("request_failed", "error", request=log_id, details=traceback.format_exc())
            outcome = Diagnostic(Condition.TEMPORARY_SYSTEM_ERROR.value, f"{cause} in MISR")
        else:
            self._last_failure = ""
        self._send(peer, encode(ReplyEnvelope(request.id, encode_raw(outcome))))

    async def _handle(self, front_end: PeerHello, request: MisrRequest) -> BusValue:
        match request:
            case LoginRequest():
                return await self._log_in(request)
            case RenewGrantsRequest():
                return await self._renew(front_end, request.connections)
            case RecordUsageRequest():
                sender = f"{front_end.name} {front_end.instance}"
                await _run_on(self._writer, usage.record, self._engine, sender, request)
                return DoneReply()
            case _:
                return await _run_on(self._writer, saved.handle_request, self._engine, request)

    async def _log_in(self, login: LoginRequest) -> Grant:
        accounts, databases = await self._read_accounts([login.user])
        account = accounts[0] if accounts else None
        is_valid = await self._throttle.check(login, account.password_hash if account else None)
        access = self._data_dir.settings.access
        if is_valid and account and (grant := grant_for(account, databases, access)):
            return grant
        # An unknown name is not logged, since it may be a password typed in the wrong place.
        log_event(
            "login_failed", "warning", account=account and account.name, address=login.address
        )
        raise DiagnosticError(Condition.BAD_USER_ID_OR_PASSWORD)

    async def _renew(self, front_end: PeerHello, connections: dict[str, int]) -> GrantsReply:
        """Note a front end's connections by account, and give those accounts' current grants."""
        self._connections[front_end.name] = connections
        others = [counts for name, counts in self._connections.items() if name != front_end.name]
        accounts, databases = await self._read_accounts(list(connections))
        grants = {}
        for account in [*accounts, _OWNER_ACCOUNT] if OWNER in connections else accounts:
            elsewhere = 0
            if account.limits.connections is not None:
                elsewhere = sum(counts.get(account.name, 0) for counts in others)
            if grant := grant_for(account, databases, self._data_dir.settings.access, elsewhere):
                grants[account.name] = grant
        return GrantsReply(grants)

    async def _read_accounts(
        self, names: list[str]
    ) -> tuple[list[Account], dict[bool, Sequence[Database]]]:
        """These accounts, and the databases as staff (True) and the public (False) count them."""
        return await _run_on(
            self._reader,
            lambda: (
                self._accounts.find_many(names),
                {staff: self._list_databases(staff) for staff in (True, False)},
            ),
        )


async def _run_on(thread: ThreadPoolExecutor, call: Callable[[*Args], T], *args: *Args) -> T:
    return await asyncio.get_running_loop().run_in_executor(thread, call, *args)


async def serve(
    process: FleetProcess,
    list_databases: Callable[[bool], Sequence[Database]],
    stopping: asyncio.Event,
) -> None:
    """Run MISR until `stopping` is set. `list_databases(staff)` is called on one thread only."""
    with open_store(process.data_dir) as engine, bound_socket(process.data_dir, "misr") as socket:
        listener = AsyncBusListener(socket)
        handler = RequestHandler(process.data_dir, engine, list_databases, listener.send)
        listener.start(handler.receive, handler.tick)
        process.ready()
        await stopping.wait()
        await handler.close()
        listener.stop()
