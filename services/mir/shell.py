"""The socket, the clock and the signals around the manager. An event loop would slow each hop."""

import signal
from collections.abc import Callable
from time import monotonic

from common.bus.endpoints import socket_file
from common.bus.listener import TICK_SECONDS, Listener
from common.bus.sockets import bound
from common.process import cores
from common.process.startup import Process
from common.settings.home import Home
from services.mir.analyser import Meanings
from services.mir.manager import Manager


def serve(process: Process, load_meanings: Callable[[Home], Meanings]) -> None:
    meanings = load_meanings(process.home)
    shares_host = cores.CAN_CHOOSE and socket_file(process.home, "mir") is not None
    with bound(process.home, "mir") as socket:
        listener = Listener(socket)
        manager = Manager(
            process.settings, meanings, listener.send, monotonic, _move if shares_host else None
        )

        def reload() -> None:
            manager.settings = process.settings
            manager.learn(load_meanings(process.home))

        def stop(*_: object) -> None:
            manager.accepting = False

        def turn() -> None:
            with process.undisturbed(TICK_SECONDS):
                # An answer that has come must be seen before its sender is missed.
                listener.listen(manager.receive, TICK_SECONDS)
                manager.tick()

        process.on_reload(reload)
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, stop)
        process.ready()
        while manager.accepting:
            turn()
        give_up = monotonic() + process.settings.fleet.shutdown_seconds / 2
        while manager.operations and monotonic() < give_up:
            turn()


def _move(together: bool) -> int | None:
    core = cores.present_core() if together else None
    cores.keep_to(core)
    return core
