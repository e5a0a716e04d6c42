"""The web process."""

import asyncio
from contextlib import closing
from functools import partial

from common.frontend.backend import FleetBackend
from common.protocols.sru.listener import serve_http
from common.protocols.sru.service import SruService
from common.runtime.process import run_async, start_process
from services.web.app import create_app, databases_reached_by
from services.web.pages.page import Site


async def serve(stopping: asyncio.Event) -> None:
    server, tls = process.settings.server, None
    if server.tls_certificate:
        from common.protocols.z3950.server import server_tls_context  # slow to import

        tls = server_tls_context(process.data_dir)
    reach = partial(databases_reached_by, process.data_dir)
    async with FleetBackend(process.data_dir, process.name) as backend:
        with (
            closing(SruService(backend, lambda: process.settings, reached_by=reach)) as sru,
            closing(Site(backend, process.data_dir)) as site,
        ):
            app = create_app(backend, sru, site)
            async with serve_http(
                app, server.host, server.http_port, lambda: process.settings, tls
            ):
                process.on_reload(site.reload)
                process.ready()
                await stopping.wait()


if __name__ == "__main__":
    process = start_process("web")
    run_async(serve)
