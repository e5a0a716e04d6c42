"""supervisord itself, tied to the life of `amicus serve`, which runs this module with `-m`.

Its standard input is a pipe from `serve`, which closes however `serve` ends, even by kill -9.
"""

import os
import signal
import sys
import threading
from pathlib import Path

from supervisor import supervisord


def _stop_when_serve_exits() -> None:
    while os.read(sys.stdin.fileno(), 1):
        pass
    try:
        # Imported only now, to keep them out of the fleet's start-up time.
        from amicus.fleet.supervisor import SupervisorClient
        from common.runtime.data_dir import DataDir

        data_dir = DataDir(Path.cwd())
        data_dir.serve_lock.write_bytes(b"")  # the process id in it may soon be another's
        SupervisorClient(data_dir).shut_down()
    finally:
        os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    # Children inherit this, and unblock it once they can handle it.
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})
    threading.Thread(target=_stop_when_serve_exits, daemon=True).start()
    supervisord.main()
