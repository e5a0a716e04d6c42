"""MIR's statistics, for `amicus status`, /healthz and /metrics."""

from time import monotonic

import msgspec

from common.bus.envelopes import (
    FIRST_ENVELOPE,
    FRONT_END,
    GREETING,
    PeerHello,
    ReplyEnvelope,
    RequestEnvelope,
    encode,
    encode_raw,
)
from common.bus.requests import HealthRequest
from common.bus.sockets import NO_WAIT, connected_socket, receive, socket_file, try_send
from common.model.retrieval import BusValue
from common.runtime.data_dir import DataDir

LATENCY_BOUNDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)


class WorkerHealth(BusValue, frozen=True):
    name: str
    jobs: int
    busy_seconds: float  # on the job in hand; 0 when idle


class PoolHealth(BusValue, frozen=True):
    role: str
    workers: tuple[WorkerHealth, ...]
    busy: int
    queued: int
    busy_fraction: float  # of the workers' time, over the last ten seconds
    retried: int  # jobs done again because their worker died


class OperationHealth(BusValue, frozen=True):
    name: str  # search, present, scan, facets, detach, discard or update
    count: int
    refused: int
    seconds: float  # in all
    buckets: tuple[int, ...]  # how many took at most each of LATENCY_BOUNDS


class FleetHealth(BusValue, frozen=True):
    uptime: float
    fronts: tuple[str, ...]
    in_flight: int
    turned_away: int  # with the "busy" diagnostic
    pools: tuple[PoolHealth, ...]
    operations: tuple[OperationHealth, ...]

    def pool(self, role: str) -> PoolHealth:
        return next(pool for pool in self.pools if pool.role == role)

    @property
    def can_search(self) -> bool:
        return bool(self.pool("piq").workers and self.pool("mire").workers)


def fetch_health(data_dir: DataDir, timeout: float) -> FleetHealth | None:
    """Block for MIR's statistics; None if it has not answered within `timeout` seconds."""
    path = socket_file(data_dir, "mir")
    if path and not path.exists():
        return None
    deadline = monotonic() + timeout
    with connected_socket(data_dir, "mir") as socket:
        socket.linger = 0
        while socket.poll(max(0, int((deadline - monotonic()) * 1000))):
            data = receive(socket, NO_WAIT)
            if data == GREETING:
                try_send(socket, encode(PeerHello(FRONT_END, "")))
                try_send(socket, encode(RequestEnvelope(0, timeout, encode_raw(HealthRequest()))))
            elif data >= FIRST_ENVELOPE:
                reply = msgspec.msgpack.decode(data, type=ReplyEnvelope)
                return msgspec.msgpack.decode(reply.outcome, type=FleetHealth)
    return None
