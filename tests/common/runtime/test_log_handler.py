import fcntl
import logging
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from multiprocessing import get_context
from pathlib import Path

from common.runtime.log_handler import SharedFileHandler
from common.runtime.logs import lines_newest_first


def open_handler(path, max_bytes=2**20, backups=2):
    handler = SharedFileHandler(path)
    handler.maxBytes, handler.backupCount = max_bytes, backups
    return closing(handler)


def write(handler, text):
    handler.handle(logging.makeLogRecord({"msg": text}))


def test_processes_that_share_a_file_lose_nothing_as_it_rotates(tmp_path):
    def write_many(writer):
        with open_handler(tmp_path / "log", 2_000, 100) as handler:
            for number in range(1_000):
                write(handler, f"{writer} {number}")

    writers = [get_context("fork").Process(target=write_many, args=[name]) for name in range(4)]
    for process in writers:
        process.start()
    for process in writers:
        process.join()
    lines = [tuple(map(int, line.split())) for line in lines_newest_first(tmp_path / "log")]
    for writer in range(4):
        assert [number for name, number in lines if name == writer] == list(range(999, -1, -1))
    assert max(path.stat().st_size for path in tmp_path.iterdir()) < 2_100


def test_only_the_newest_files_are_kept_and_all_are_private(tmp_path):
    umask = os.umask(0)
    try:
        with open_handler(tmp_path / "log", 1, 2) as handler:
            for number in range(9):
                write(handler, str(number))
    finally:
        os.umask(umask)
    assert list(lines_newest_first(tmp_path / "log")) == [b"8", b"7", b"6"]
    modes = {path.name: path.stat().st_mode & 0o777 for path in tmp_path.glob("log*")}
    assert modes == {"log": 0o600, "log.1": 0o600, "log.2": 0o600}


def test_a_removed_file_is_made_again(tmp_path):
    with open_handler(tmp_path / "log") as handler:
        write(handler, "lost")
        (tmp_path / "log").unlink()
        write(handler, "kept")
    assert (tmp_path / "log").read_text() == "kept\n"


def test_a_process_that_is_stopped_holding_the_lock_blocks_no_ordinary_line(tmp_path):
    with (
        open_handler(tmp_path / "log") as handler,
        ThreadPoolExecutor() as pool,
        Path(handler.lockFilename).open("w") as lock,
    ):
        fcntl.flock(lock, fcntl.LOCK_EX)
        for text in ("first", "second"):
            pool.submit(write, handler, text).result(timeout=60)
    assert (tmp_path / "log").read_text() == "first\nsecond\n"


def test_a_file_that_cannot_be_made_again_is_tried_at_each_line(tmp_path, capfd):
    with open_handler(tmp_path / "log") as handler:
        write(handler, "removed")
        (tmp_path / "log").unlink()
        (tmp_path / "log").mkdir()
        write(handler, "dropped")
        (tmp_path / "log").rmdir()
        write(handler, "kept")
    assert (tmp_path / "log").read_text() == "kept\n"
    assert capfd.readouterr() == ("", "")
