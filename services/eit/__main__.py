"""Serve the fleet over Z39.50."""

import asyncio
from functools import partial

from common.frontend.backend import FleetBackend
from common.protocols.z3950.server import serve, server_tls_context
from common.protocols.z3950.target.explain import ExplainedBackend
from common.runtime.process import FleetProcess, run_async, start_process


async def main(process: FleetProcess, stopping: asyncio.Event) -> None:
    settings = process.settings
    async with FleetBackend(process.data_dir, process.name) as fleet:
        backend = ExplainedBackend(fleet, settings.server.name)
        async with serve(
            backend,
            settings.server.host,
            settings.server.port,
            limits=settings.limits,
            tls=server_tls_context(process.data_dir),
            shutdown_seconds=settings.fleet.shutdown_seconds,
        ) as server:

            def reload() -> None:
                server.limits = process.settings.limits
                backend.server_name = process.settings.server.name

            process.on_reload(reload)
            process.ready()
            await stopping.wait()


if __name__ == "__main__":
    run_async(partial(main, start_process("eit")))
