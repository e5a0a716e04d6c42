"""kill -9 and a full disk leave a catalogue that opens and agrees with itself."""

import os
import resource
import shutil
import signal
import subprocess
import sys
from itertools import count

import psutil
import pytest

from common.catalogue.write.writer import open_writer
from tests.support.admin import Library, book
from tests.support.fleet import COMMAND, QUICK_START, is_alive
from tests.support.needs import ROOT
from tests.support.records import record
from tests.support.waiting import wait_until

BEFORE = [book(1, "Old"), book(2, "Old"), book(3, "Old")]
CHANGES = [book(2, "New"), record("001 3", leader="00000dam a2200000 a 4500"), book(4, "New")]
AFTER = [book(1, "Old"), book(2, "New"), book(4, "New")]
ENVIRONMENT = os.environ | QUICK_START


def killed_at_each_step(original, *args):
    """A copy of the library after each death, until the command lives to its end."""
    for step in count():
        library = Library(original.folder, f"step-{step}")
        shutil.copytree(original.data, library.data)
        command = [sys.executable, "-m", "tests.support.dying", step, *args, "--data", library.data]
        done = subprocess.run(
            list(map(str, command)), cwd=ROOT, env=ENVIRONMENT, capture_output=True
        )
        if done.returncode != -signal.SIGKILL:
            assert done.returncode == 0, done.stderr
            assert step >= 6
            return
        yield library


def start(library, *args, **options):
    command = [*COMMAND, *map(str, args), "--data", library.data]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, env=ENVIRONMENT, **pipes, **options)


@pytest.mark.parametrize("engine", ["whoosh", "tantivy"])
def test_a_load_killed_at_any_commit_is_wholly_there_or_wholly_not(tmp_path, engine):
    original = Library(tmp_path)
    original.load(*BEFORE, flags=["--fulltext", engine])
    changes, seen = original.file(*CHANGES), set()
    for library in killed_at_each_step(original, "load", changes):
        assert (library.find("old"), library.find("new")) in [("1 2 3", ""), ("1", "2 4")]
        repaired = library.records()
        assert repaired in (BEFORE, AFTER)
        assert library.find("new") == ("2 4" if repaired == AFTER else "")
        library.check()
        library.run("load", changes)
        assert library.records() == AFTER
        seen.add(repaired == AFTER)
    assert seen == {True, False}


def test_a_reindex_killed_at_any_commit_leaves_one_whole_index(tmp_path):
    original = Library(tmp_path)
    original.load(*AFTER)
    for library in killed_at_each_step(original, "reindex", "--fulltext", "tantivy"):
        assert library.find('@and new @attr 1=4 @attr 6=3 "new"') == "2 4"
        library.check()
        assert len(list(library.data_dir.fulltext.iterdir())) == 1


def test_a_first_load_killed_in_mid_file_leaves_no_worker_and_can_be_run_again(tmp_path):
    library, records = (
        Library(tmp_path),
        [book(n, f"Volume n{n} " + "x" * 500) for n in range(14_000)],
    )
    with start(library, "load", "-", "--fulltext", "tantivy") as load:
        load.stdin.write(b"".join(records))
        load.stdin.flush()
        workers = wait_until(psutil.Process(load.pid).children, "the workers")
        load.kill()
    wait_until(lambda: not any(map(is_alive, workers)), "the workers to go")
    library.load(*records[:50], flags=["--fulltext", "tantivy"])
    assert library.records() == records[:50]
    library.check()


@pytest.mark.parametrize("engine", ["whoosh", "tantivy"])
@pytest.mark.parametrize("room", [2_000, 100_000])
def test_a_load_that_runs_out_of_room_says_so_and_can_be_run_again(tmp_path, engine, room):
    library = Library(tmp_path)
    library.load(*BEFORE, flags=["--fulltext", engine])
    more = [book(f"m{n}", f"New {os.urandom(200).hex(' ', 4)}") for n in range(300)]
    changes = library.file(*more)

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    # With bytecode being written, the limit could leave a module's cache cut short.
    command = [sys.executable, "-B", *COMMAND[1:], "load", changes, "--data", library.data]
    # Coverage could not write its data file either, and would say so on standard error.
    environment = {name: value for name, value in os.environ.items() if "COVERAGE" not in name}
    done = subprocess.run(
        command, capture_output=True, text=True, preexec_fn=limit, env=environment
    )
    assert done.returncode == 2
    assert done.stderr.startswith("Error: cannot use the catalogue")
    assert done.stderr.count("\n") == 1
    library.check()
    library.run("load", changes)
    assert library.records() == BEFORE + more


def test_a_second_writer_waits_its_turn_or_is_refused_clearly(tmp_path):
    library = Library(tmp_path)
    library.load(book(1))
    with open_writer(library.data_dir):
        waiting = start(library, "load", library.file(book(2)))
        assert waiting.stderr.readline().startswith(b"Waiting for another command")
        library.data_dir.settings_file.write_text("[store]\nwriter_wait_seconds = 0.01\n")
        assert "another command is changing the catalogue" in library.load(book(3), exits=2)
        assert library.records() == [book(1)]
    waiting.communicate()
    assert library.fields("001") == ["1", "2"]
