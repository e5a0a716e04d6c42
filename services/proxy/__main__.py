"""The proxy as one of a fleet's processes."""

from functools import partial

from common.runtime.process import run_async, start_process
from services.proxy.server import serve

if __name__ == "__main__":
    process = start_process("proxy")
    run_async(partial(serve, process, process.ready))
