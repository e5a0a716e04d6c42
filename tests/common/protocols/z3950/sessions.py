"""Running a test that uses the client."""

import asyncio
import functools
from contextlib import asynccontextmanager

from common.protocols.z3950.client import RemoteSession
from common.protocols.z3950.origin.requests import Proposal


def on_a_loop(test):
    """Lets pytest run an async test."""
    return functools.wraps(test)(lambda **fixtures: asyncio.run(test(**fixtures)))


@asynccontextmanager
async def opened(port, timeout=30, **proposal):
    """A `RemoteSession` on a loopback port, whose Init has this proposal."""
    async with await RemoteSession.connect(
        "127.0.0.1", port, Proposal(**proposal), timeout=timeout
    ) as session:
        yield session
