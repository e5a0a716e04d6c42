"""The socket, the clock and the signals around the manager. An event loop would slow each hop."""

import signal
from collections.abc import Callable
from time import monotonic

from common.bus.listener import TICK_SECONDS, Listener
from common.bus.sockets import bound
from common.process.startup import Process
from common.settings.home import Home
from services.mir.analyser import Meanings
from services.mir.manager import Manager


def serve(process: Process, load_meanings: Callable[[Home], Meanings]) -> None:
    meanings = load_meanings(process.home)
    with bound(process.home, "mir") as socket:
        listener = Listener(socket)
        manager = Manager(process.settings, meanings, listener.send, monotonic)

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
