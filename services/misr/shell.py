"""The socket and the signals around the desk."""

import asyncio
from collections.abc import Callable, Sequence

from common.bus.listener import LoopListener
from common.bus.sockets import bound
from common.process.startup import Process
from common.retrieval.model import Database
from services.misr.desk import Desk
from services.misr.store import open_store


async def serve(
    process: Process, databases: Callable[[], Sequence[Database]], stopping: asyncio.Event
) -> None:
    """`databases` lists those that exist. It is always called on one thread, not this one."""
    with open_store(process.home) as engine, bound(process.home, "misr") as socket:
        listener = LoopListener(socket)
        desk = Desk(process.home, engine, databases, listener.send)
        listener.start(desk.receive, desk.tick)
        process.ready()
        await stopping.wait()
        await desk.close()
        listener.stop()
