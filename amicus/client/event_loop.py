"""The event loop that every connection runs on.

It has a thread of its own, so callers block in the ordinary way, even inside another loop.
"""

import asyncio
import os
import threading
from collections.abc import Coroutine
from typing import Any, TypeVar

from amicus.client.errors import error_for
from common.model.diagnostics import DiagnosticError

T = TypeVar("T")

_starting = threading.Lock()
_loops: dict[int, asyncio.AbstractEventLoop] = {}  # by process, since a fork leaves threads behind


def loop() -> asyncio.AbstractEventLoop:
    if (process := os.getpid()) not in _loops:
        with _starting:
            if process not in _loops:
                _loops[process] = new = asyncio.new_event_loop()
                threading.Thread(target=new.run_forever, name="amicus", daemon=True).start()
    return _loops[process]


def wait_for(work: Coroutine[Any, Any, T]) -> T:
    """Raises `Error` in place of `DiagnosticError`. Ctrl-C cancels the work."""
    future = asyncio.run_coroutine_threadsafe(work, loop())
    try:
        return future.result()
    except DiagnosticError as refusal:
        raise error_for(refusal) from None
    finally:
        future.cancel()
        del future  # or its exception would keep the callers' frames in a cycle
