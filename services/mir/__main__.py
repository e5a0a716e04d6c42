"""The MIR process: the socket, the clock and the signals around the manager."""

import signal
from collections.abc import Callable
from time import monotonic

from common.bus.listener import TICK_SECONDS, BusListener
from common.bus.sockets import bound_socket, socket_file
from common.runtime import cores
from common.runtime.data_dir import DataDir
from common.runtime.process import FleetProcess, start_process
from common.semantics.tables import load_semantics
from services.mir.analyser import AttributeResolver
from services.mir.manager import RetrievalManager


def serve(process: FleetProcess, load_meanings: Callable[[DataDir], AttributeResolver]) -> None:
    meanings = load_meanings(process.data_dir)
    shares_host = cores.CAN_CHOOSE and socket_file(process.data_dir, "mir") is not None
    with bound_socket(process.data_dir, "mir") as socket:
        listener = BusListener(socket)
        manager = RetrievalManager(
            process.settings, meanings, listener.send, monotonic, _move if shares_host else None
        )

        def reload() -> None:
            manager.settings = process.settings
            manager.learn(load_meanings(process.data_dir))

        def stop(*_: object) -> None:
            manager.accepting = False

        def turn() -> None:
            with process.busy(TICK_SECONDS):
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


if __name__ == "__main__":
    serve(start_process("mir"), load_semantics)
