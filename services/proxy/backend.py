"""The configured targets as a `Backend`, for the Z39.50 and SRU servers to serve."""

import asyncio
from collections.abc import Sequence
from pathlib import Path

from common.model.session import ClientIdentity
from common.protocols.z3950.channel import client_tls_context
from common.records.forms import RecordSchema
from common.runtime.settings.proxy import ProxyTarget
from common.runtime.settings.sections import Settings
from services.proxy.conversion import RecordConverter
from services.proxy.log import ProxyLog
from services.proxy.pool import UpstreamPool
from services.proxy.rate_limits import RateLimiter
from services.proxy.results import RecordCache
from services.proxy.routes import RoutingTable
from services.proxy.session import ProxyContext, ProxySession
from services.proxy.upstream import Upstream

TEND_SECONDS = 0.25


class ProxyBackend:
    """Make it inside a running event loop. Relative paths in the settings start at `folder`."""

    def __init__(self, settings: Settings, folder: Path) -> None:
        self._folder = folder
        self._cache = RecordCache(0)
        self._shared = ProxyContext(
            RoutingTable(),
            settings.limits,
            RateLimiter(settings.proxy),
            ProxyLog(settings.proxy.log),
        )
        self.configure(settings)
        self._tend()

    def configure(self, settings: Settings) -> None:
        """A target that is unchanged keeps its connections. On `UserError`, nothing changes."""
        proxy, shared = settings.proxy, self._shared
        conversions = {
            name: RecordConverter(it, self._folder) for name, it in proxy.targets.items()
        }
        before = shared.routes.upstreams
        upstreams = [
            before[name]
            if name in before and before[name].settings == target
            else self._upstream(name, target, conversions[name])
            for name, target in proxy.targets.items()
        ]
        for upstream in upstreams:
            upstream.conversions = conversions[upstream.name]  # a stylesheet may have been edited
        for upstream in before.values():
            if upstream not in upstreams:
                upstream.pool.close()
        shared.routes, shared.limits = RoutingTable(upstreams), settings.limits
        shared.allowances.configure(proxy)
        shared.journal.level = proxy.log
        self._cache.most_bytes = proxy.cache_megabytes << 20

    async def open(self, client: ClientIdentity) -> ProxySession:
        session = ProxySession(self._shared, client)
        await session.sign_in()
        return session

    def charset_of(self, database: str) -> str | None:
        route = self._shared.routes.find(database)
        return route[0].settings.client_charset if route else None

    def own_schemas(self, database: str) -> Sequence[RecordSchema]:
        route = self._shared.routes.find(database)
        return route[0].conversions.own_schemas if route else ()

    def close(self) -> None:
        self._timer.cancel()
        for upstream in self._shared.routes.upstreams.values():
            upstream.pool.close()

    def _upstream(self, name: str, target: ProxyTarget, conversions: RecordConverter) -> Upstream:
        tls = (
            client_tls_context(self._folder / target.tls_certificate)
            if target.tls_certificate
            else True
        )
        pool = UpstreamPool(name, target, tls, self._shared.journal)
        return Upstream(name, target, pool, conversions, self._cache)

    def _tend(self) -> None:
        self._timer = asyncio.get_running_loop().call_later(TEND_SECONDS, self._tend)
        self._cache.trim()
        self._shared.allowances.prune_idle()
        for upstream in self._shared.routes.upstreams.values():
            upstream.pool.tend()
