"""The wire format, written out by hand as docs/apm.md gives it."""

import json
import socket
import ssl
import struct
import subprocess
from contextlib import contextmanager

import pytest

import amicus
from common.protocols.apm import ApmReply
from common.protocols.z3950.origin.requests import Proposal, init
from common.protocols.z3950.vocabulary import APDU, CloseReason
from common.runtime.settings.sections import LimitSettings
from services.apm.connection import ApmConnection
from services.apm.session import ApmSession
from tests.support.backend import MemoryBackend, serving
from tests.support.needs import program
from tests.support.waiting import wait_until
from tests.support.yaz import hits, yaz_client


def frame(kind, payload, version=1):
    return b"AM" + struct.pack("!BBI", version, kind, len(payload)) + payload


def request(op, **members):
    return frame(2, json.dumps({"op": op, **members}).encode())


INIT = frame(1, APDU.encode(init(Proposal())))


class StubSession(ApmSession):
    """Serves Z39.50 from memory, and answers every APM request with the length of its name."""

    def __init__(self, inner):
        self.inner = inner

    def close(self):
        self.inner.close()

    async def answer(self, request):
        name = getattr(request, "name", "")
        if name == "slow":
            await self.inner.backend.wait_for_release()
        if name == "crash":
            raise RuntimeError("the session has a bug")
        return ApmReply(hits=len(name))


class StubBackend(MemoryBackend):
    async def open(self, client):
        return StubSession(await super().open(client))


class Wire:
    def __init__(self, link):
        self.send, self.file = link.sendall, link.makefile("rb")

    def next(self):
        magic, version, kind, length = struct.unpack("!2sBBI", self.file.read(8))
        assert (magic, version) == (b"AM", 1)
        return {1: APDU.decode, 3: json.loads}[kind](self.file.read(length))


@contextmanager
def wired(*, opened=True, **options):
    with (
        serving(StubBackend(), connection=ApmConnection, **options) as served,
        socket.create_connection(("127.0.0.1", served.port), 30) as link,
    ):
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        wire = Wire(link)
        with wire.file:
            if opened:
                wire.send(INIT)
                assert wire.next()[1]["result"]
            yield wire, served


def test_frames_may_be_cut_anywhere_or_sent_together():
    with wired() as (wire, _):
        for byte in request("delete_query", name="abc"):
            wire.send(bytes([byte]))
        assert wire.next() == {"hits": 3}
        wire.send(b"".join(request("delete_query", name="x" * n) for n in range(1, 101)))
        assert [wire.next()["hits"] for _ in range(100)] == list(range(1, 101))


def test_a_request_before_init_is_refused():
    with wired(opened=False) as (wire, _):
        wire.send(request("saved_queries"))
        assert wire.next()["error"]["code"] == 101


@pytest.mark.parametrize("payload", [b"", b"{", b'{"op":"later"}', b'{"op":"use_target"}', b"\xff"])
def test_a_request_that_makes_no_sense_fails_alone(payload):
    with wired() as (wire, _):
        wire.send(frame(2, payload) + request("targets"))
        assert (wire.next()["error"]["code"], wire.next()) == (1001, {})


@pytest.mark.parametrize(
    ("data", "reason", "words"),
    [
        (frame(1, b"", version=2), CloseReason.PROTOCOL_ERROR, b"version 2 is not spoken"),
        (frame(3, b"{}"), CloseReason.PROTOCOL_ERROR, b"kind 3"),
        (b"XY", CloseReason.PROTOCOL_ERROR, b"not an APM frame"),
        (frame(1, bytes(1001))[:8], CloseReason.RESOURCES, b"limit of 1000 bytes"),
    ],
)
def test_a_bad_frame_ends_the_connection_with_a_reason(data, reason, words):
    with wired(limits=LimitSettings(apdu_bytes=1000)) as (wire, served):
        wire.send(data)
        kind, close = wire.next()
        assert (kind, close["closeReason"]) == ("close", reason)
        assert words in close["diagnosticInformation"]
        assert wire.file.read() == b""
        wait_until(lambda: served.backend.sessions[0].closed)


def test_a_fault_in_the_session_fails_its_request_alone_and_is_not_shown():
    with wired() as (wire, _):
        wire.send(request("delete_query", name="crash") + request("targets"))
        error = {"code": 2, "addinfo": "an internal error, which has been logged"}
        assert (wire.next(), wire.next()) == ({"error": error}, {})


def test_an_idle_connection_is_closed():
    with wired(opened=False, limits=LimitSettings(idle_seconds=0.05)) as (wire, _):
        assert wire.next()[1]["closeReason"] == CloseReason.LACK_OF_ACTIVITY


def test_a_request_in_flight_is_answered_at_shutdown():
    with wired(shutdown_seconds=30) as (wire, served):
        wire.send(request("delete_query", name="slow"))
        wait_until(lambda: served.backend.waiting)
        served.shut_down()
        assert wire.next()[1]["closeReason"] == CloseReason.SHUTDOWN
        served.backend.release()
        assert (wire.next(), wire.file.read()) == ({"hits": 4}, b"")


def test_an_ordinary_client_is_served_without_the_envelope():
    with serving(StubBackend(), connection=ApmConnection) as served:
        assert hits(yaz_client(served.address, "find @attr 1=4 atlas")) == [2]


def test_it_speaks_tls_and_the_client_checks_the_certificate(tmp_path):
    pem = tmp_path / "both.pem"
    options = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=test"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", pem, "-out", pem]
    subprocess.run([program("openssl"), *options.split(), *names], check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(pem)
    with serving(StubBackend(), connection=ApmConnection, tls=context) as served:
        trusting = ssl.create_default_context(cafile=pem)
        with amicus.connect(f"apms:{served.address}", tls=trusting) as catalogue:
            assert len(catalogue.search("TW atlas")) == 2
        with pytest.raises(amicus.ConnectionFailed, match="certificate"):
            amicus.connect(f"apms:{served.address}")
