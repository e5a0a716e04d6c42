import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

from common.runtime.data_dir import DataDir
from common.runtime.heartbeat import read_heartbeat
from common.runtime.logs import read_log
from tests.support.waiting import wait_until

HEAD = """
import logging, sys, time
from common.runtime.logs import log_event
from common.runtime.process import run_async, start_process
process = start_process("piq")
process.on_reload(lambda: 1 / 0)
process.on_reload(lambda: log_event("called", piq=process.data_dir.settings.fleet.piq))
"""
BLOCKING = "process.ready(); sys.stdin.read()"
ASYNCHRONOUS = """
async def main(stopping):
    process.ready()
    await stopping.wait()
run_async(main)
"""


@contextmanager
def running(data_dir, body):
    command = [sys.executable, "-c", HEAD + body, "--data", data_dir.path, "--name", "piq-1"]
    with subprocess.Popen(command, stdin=-1, stderr=-1, text=True) as child:
        try:
            yield child
        finally:
            child.kill()


def logged(data_dir, name):
    return [entry for entry in read_log(data_dir) if entry["event"] == name]


@pytest.mark.parametrize("body", [BLOCKING, ASYNCHRONOUS], ids=["blocking", "asynchronous"])
def test_sighup_takes_good_settings_and_survives_bad_ones_and_bad_callbacks(tmp_path, body):
    data_dir = DataDir(tmp_path)
    with running(data_dir, body) as child:
        wait_until(lambda: logged(data_dir, "ready"))
        for count, piq in enumerate((5, -1), 1):
            data_dir.settings_file.write_text(f"[fleet]\npiq = {piq}")
            child.send_signal(signal.SIGHUP)
            wait_until(lambda count=count: len(logged(data_dir, "reloaded")) == count)
        assert [entry["piq"] for entry in logged(data_dir, "called")] == [5, 5]
        assert any("fleet.piq" in entry["cause"] for entry in logged(data_dir, "reload_failed"))
        beats = read_heartbeat(data_dir, "piq-1", child.pid).beats
        wait_until(lambda: read_heartbeat(data_dir, "piq-1", child.pid).beats > beats + 1)


def test_a_reload_waits_for_the_current_job(tmp_path):
    body = """
import signal
with process.busy():
    signal.raise_signal(signal.SIGHUP)
    log_event("job")
"""
    with running(DataDir(tmp_path), body) as child:
        assert child.wait() == 0
    events = [entry["event"] for entry in read_log(DataDir(tmp_path))]
    assert events == ["reloaded", "called", "reload_failed", "job"]


def test_the_heartbeat_stops_during_a_job_that_ignores_its_time_limit(tmp_path):
    body = """
import os
import common.runtime.process
from common.runtime.heartbeat import read_heartbeat
common.runtime.process.OVERRUN_SECONDS = 0
def beats_over_a_second():
    before = read_heartbeat(process.data_dir, "piq-1", os.getpid()).beats
    time.sleep(1)
    return read_heartbeat(process.data_dir, "piq-1", os.getpid()).beats - before
with process.busy():
    assert beats_over_a_second() <= 1
while not beats_over_a_second():
    pass
"""
    (tmp_path / "amicus.toml").write_text("[limits]\nsearch_seconds = 0.1")
    with running(DataDir(tmp_path), body) as child:
        assert child.wait() == 0, child.stderr.read()


def test_sigterm_lets_an_asynchronous_process_finish(tmp_path):
    with running(DataDir(tmp_path), ASYNCHRONOUS) as child:
        wait_until(lambda: logged(DataDir(tmp_path), "ready"))
        child.terminate()
        assert child.wait() == 0


def test_a_crash_is_one_line_of_output_and_a_traceback_in_the_log(tmp_path):
    data_dir = DataDir(tmp_path)
    with running(data_dir, "logging.getLogger('lib').warning('odd'); {}['key']") as child:
        assert (child.wait(), child.stderr.read()) == (1, "KeyError: 'key'\n")
    assert "Traceback" in logged(data_dir, "crashed")[0]["traceback"]
    assert logged(data_dir, "library")[0]["message"] == "odd"
