"""Opening a link to a catalogue: by Z39.50, APM, APM's gateway or a local fleet's bus."""

import asyncio
import os
import secrets
import ssl
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import cast

import msgspec
from msgspec.structs import replace as changed

from common.asn1.ber import BerError
from common.model.diagnostics import Condition, DiagnosticError
from common.model.session import ClientIdentity, Session
from common.protocols.apm import (
    MAX_REQUEST_BYTES,
    ApmFrame,
    ApmFramer,
    ApmReply,
    ApmRequest,
    FrameKind,
    Profile,
    UseTargetOp,
    profile_of,
)
from common.protocols.z3950.channel import ConnectionFailedError, Exchange, SocketChannel
from common.protocols.z3950.client import RemoteSession, open_channel, proposal_for
from common.protocols.z3950.origin.machine import MAX_RESPONSE_BYTES
from common.protocols.z3950.vocabulary import Option
from common.runtime.addresses import parse_address
from common.runtime.data_dir import DataDir
from common.runtime.settings.targets import TargetProfile

_LIMITS = {FrameKind.APDU: MAX_RESPONSE_BYTES, FrameKind.REPLY: MAX_RESPONSE_BYTES}


class ApmChannel(SocketChannel):
    """A `Channel` for APDUs, which also carries requests and their replies."""

    def __init__(self) -> None:
        super().__init__()
        self._frames = ApmFramer()
        self._waiting: deque[asyncio.Future[ApmReply | None]] = deque()
        self._fault: BerError | None = None

    def send(self, apdu: bytes) -> None:
        super().send(bytes(ApmFrame(FrameKind.APDU, apdu)))

    async def receive(self) -> bytes:
        data = await super().receive()
        if self._fault and not data:
            raise self._fault
        return data

    async def ask(self, exchange: Exchange, request: ApmRequest) -> ApmReply:
        try:
            payload = msgspec.json.encode(request)
        except UnicodeError:
            raise DiagnosticError(Condition.MALFORMED_SEARCH_TERM, "not Unicode text") from None
        if len(payload) > MAX_REQUEST_BYTES:
            raise DiagnosticError(
                Condition.TOO_MANY_CHARACTERS_IN_SEARCH, f"over {MAX_REQUEST_BYTES} bytes"
            )
        reply: ApmReply | None = None
        if not exchange.broken:
            self._waiting.append(due := asyncio.get_running_loop().create_future())
            super().send(bytes(ApmFrame(FrameKind.REQUEST, payload)))
            try:
                reply = await asyncio.wait_for(due, exchange.timeout)
            except TimeoutError:
                exchange.close()
                cause = f"did not answer within {exchange.timeout:g} seconds"
                raise ConnectionFailedError(exchange.address, cause) from None
        if reply is None:
            raise ConnectionFailedError(exchange.address, "dropped the connection")
        if reply.error:
            raise DiagnosticError(reply.error.code, reply.error.addinfo)
        return reply

    def data_received(self, data: bytes) -> None:
        self._frames.feed(data)
        try:
            while frame := self._frames.next(_LIMITS):
                if frame.kind is FrameKind.APDU:
                    super().data_received(frame.payload)
                elif self._waiting:
                    self._settle(msgspec.json.decode(frame.payload, type=ApmReply))
        except (BerError, msgspec.DecodeError) as fault:
            self._fault = BerError(f"{fault}; is that the port for AMICUS clients?")
            self.close()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        while self._waiting:
            self._settle(None)

    def _settle(self, reply: ApmReply | None) -> None:
        with suppress(asyncio.InvalidStateError):  # its caller has given up
            self._waiting.popleft().set_result(reply)


GATEWAY_MARK = "@"  # before a target's name, where an address has its database


@dataclass(frozen=True)
class ServerLink:
    """An open session, and what is known of the server at its other end."""

    session: Session
    profile: Profile
    software: str
    ask: Callable[[ApmRequest], Awaitable[ApmReply]] | None = None  # with APM
    through_gateway: bool = False
    single_set: bool = False
    resources: AsyncExitStack = field(default_factory=AsyncExitStack)

    @property
    def is_amicus(self) -> bool:
        return self.software.partition(" ")[0] == "amicus" and not self.through_gateway

    async def close(self) -> None:
        self.session.close()
        await self.resources.aclose()
        await asyncio.sleep(0)  # in which the socket closes


async def open_remote(name: str, target: TargetProfile, tls: ssl.SSLContext | bool) -> ServerLink:
    address, proposal = parse_address(target.address), proposal_for(target)
    timeout, ask = target.timeout_seconds, None
    if address.apm:
        channel = await open_channel(ApmChannel, address.host, address.port, tls, timeout)
        session = await RemoteSession.over(
            channel, proposal, address=address.server, timeout=timeout
        )
        ask = partial(channel.ask, session.exchange)
    else:
        session = await RemoteSession.connect(
            address.host, address.port, proposal, tls=tls, timeout=timeout
        )
    accepted = session.accepted
    charset = accepted.negotiated.record_charset or target.charset
    profile = changed(profile_of(name, target), charset=charset)
    single_set = Option.NAMED_RESULT_SETS not in accepted.options
    line = ServerLink(session, profile, accepted.software, ask, single_set=single_set)
    if not (ask and address.databases[0].startswith(GATEWAY_MARK)):
        return line
    try:
        reply = await ask(UseTargetOp(address.databases[0].removeprefix(GATEWAY_MARK)))
    except BaseException:
        await line.close()
        raise
    theirs = reply.targets[0]
    profile = changed(
        theirs,
        syntax=target.syntax or theirs.syntax,
        element_set=target.element_set or theirs.element_set,
        indexes=theirs.indexes | target.indexes,
    )
    return replace(line, profile=profile, through_gateway=True, single_set=reply.single_set)


async def open_local(data_dir: DataDir, target: TargetProfile) -> ServerLink:
    """With no user it is the data directory's owner, who sees every database."""
    from common.frontend.backend import FleetBackend  # a remote client does without the bus
    from services.apm.session import ApmSession

    async with AsyncExitStack() as stack:
        name = f"client-{os.getpid()}-{secrets.token_hex(2)}"
        backend = await stack.enter_async_context(FleetBackend(data_dir, name))
        if target.user:
            fleet = await backend.open(ClientIdentity("local", target.user, target.password))
        else:
            fleet = await backend.open_as_owner()
        session = ApmSession(fleet, data_dir)
        profile = changed(profile_of(data_dir.settings.server.name, target), charset=None)
        return ServerLink(
            cast(Session, session), profile, "amicus", session.answer, resources=stack.pop_all()
        )
