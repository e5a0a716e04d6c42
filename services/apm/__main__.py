"""Serve the fleet to AMICUS clients."""

import asyncio
from functools import partial

from common.frontend.backend import FleetBackend
from common.protocols.z3950.server import serve, server_tls_context
from common.runtime.process import FleetProcess, run_async, start_process
from services.apm.connection import ApmConnection
from services.apm.session import ApmBackend


async def main(process: FleetProcess, stopping: asyncio.Event) -> None:
    settings = process.settings
    async with (
        FleetBackend(process.data_dir, process.name) as fleet,
        serve(
            ApmBackend(fleet, process.data_dir),
            settings.server.host,
            settings.server.apm_port,
            limits=settings.limits,
            tls=server_tls_context(process.data_dir),
            shutdown_seconds=settings.fleet.shutdown_seconds,
            connection=ApmConnection,
        ) as server,
    ):

        def reload() -> None:
            server.limits = process.settings.limits

        process.on_reload(reload)
        process.ready()
        await stopping.wait()


if __name__ == "__main__":
    run_async(partial(main, start_process("apm")))
