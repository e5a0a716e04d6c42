"""Runs a PIQ process."""

from common.bus.worker import run_worker
from common.runtime.process import start_process
from services.piq.handler import PiqHandler

if __name__ == "__main__":
    process = start_process("piq")
    run_worker(process, PiqHandler(process.data_dir))
