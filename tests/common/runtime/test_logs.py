import json
from pathlib import Path

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from common.runtime.data_dir import DataDir
from common.runtime.logs import (
    close_logs,
    lines_newest_first,
    log_event,
    open_logs,
    read_log,
    read_searches,
    reconfigure_logs,
)


@pytest.fixture
def data_dir(tmp_path):
    data_dir = DataDir(tmp_path)
    data_dir.create()
    open_logs(data_dir, "eit")
    yield data_dir
    close_logs()


def test_an_event_is_a_private_line_of_json(data_dir):
    log_event("opened", address="::1", name="Éléna")
    [entry] = read_log(data_dir)
    assert entry.pop("time").endswith("Z")
    head = {"level": "info", "process": "eit", "event": "opened"}
    assert entry == head | {"address": "::1", "name": "Éléna"}
    assert (data_dir.logs / "amicus.log").stat().st_mode & 0o777 == 0o600


@given(st.text(st.characters()))
@example('"}\n{"event": "forged"}\r\x1b[2J\x7f\x85\u2028\u202e')
@example("\udc80\n")
def test_a_clients_text_stays_one_harmless_line(data_dir, text):
    (data_dir.logs / "amicus.log").unlink(missing_ok=True)
    log_event("said", text=text, nested=[text], event=text)
    [line] = (data_dir.logs / "amicus.log").read_text().splitlines()
    assert not set(line) & set("\x1b\x7f\x9b\u202e")
    entry = json.loads(line)
    assert (entry["event"], entry["text"], entry["nested"]) == ("said", text, [text])


def test_searches_and_slow_searches_have_files_of_their_own(data_dir):
    log_event("search", hits=1)
    log_event("slow_search", hits=2)
    log_event("search", hits=3)
    assert [entry["hits"] for entry in read_searches(data_dir)] == [3, 1]
    assert [entry["hits"] for entry in read_log(data_dir, "slow-search.log")] == [2]
    assert not list(read_log(data_dir))


def test_the_settings_choose_what_is_logged(data_dir):
    data_dir.settings_file.write_text('[logging]\nlevel = "warning"\nsearches = false')
    data_dir.refresh()
    open_logs(data_dir, "eit")
    for level in ("debug", "info", "warning", "error"):
        log_event("said", level)
    log_event("search")
    assert [entry["level"] for entry in read_log(data_dir)] == ["error", "warning"]
    assert not list(read_searches(data_dir))


def test_a_reload_changes_the_level_the_search_log_and_the_rotation(data_dir):
    log_event("before", "debug")
    log_event("search", hits=1)
    settings = 'level = "debug"\nsearches = false\nfile_megabytes = 1\nfiles_kept = 2'
    data_dir.settings_file.write_text(f"[logging]\n{settings}")
    data_dir.refresh()
    reconfigure_logs(data_dir)
    log_event("search", hits=2)
    for number in range(5):
        log_event("after", "debug", number=number, padding="x" * 2**20)
    assert [entry["hits"] for entry in read_searches(data_dir)] == [1]
    assert [entry["number"] for entry in read_log(data_dir)] == [4, 3, 2]
    files = sorted(path.name for path in data_dir.logs.glob("amicus*"))
    assert files == ["amicus.log", "amicus.log.1", "amicus.log.2"]


def test_a_value_that_json_cannot_hold_is_replaced_by_its_type(data_dir):
    endless = []
    endless.append(endless)
    log_event("odd", value=endless, other=1)
    [entry] = read_log(data_dir)
    assert (entry["value"], entry["other"]) == ("<list>", 1)


def test_a_line_cut_short_by_a_crash_hides_no_other(data_dir):
    (data_dir.logs / "search.log").write_text('{"hits": 1}\n{"hi\n{"hits": 2}\n{"h')
    assert list(read_searches(data_dir)) == [{"hits": 2}, {"hits": 1}]


def test_a_long_file_is_read_backwards_whole(tmp_path):
    lines = [b"x" * size for size in (1, 70_000, 3, 200_000, 5)]
    (tmp_path / "log").write_bytes(b"\n".join(lines))
    assert list(lines_newest_first(tmp_path / "log")) == lines[::-1]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_raises_nothing_and_prints_nothing(data_dir, capfd):
    (data_dir.logs / "amicus.log").symlink_to("/dev/full")
    log_event("first")
    log_event("second")
    close_logs()
    assert capfd.readouterr() == ("", "")


def test_a_log_that_cannot_be_written_fails_nothing(data_dir):
    (data_dir.logs / "search.log").mkdir()
    log_event("search")
    log_event("next")
    assert [entry["event"] for entry in read_log(data_dir)] == ["next"]
