import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from common.runtime.data_dir import DataDir
from common.runtime.logs import (
    LogFile,
    close_logs,
    lines_newest_first,
    log_event,
    open_logs,
    read_log,
    read_searches,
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


def test_a_line_cut_short_by_a_crash_hides_no_other(data_dir):
    (data_dir.logs / "search.log").write_text('{"hits": 1}\n{"hi\n{"hits": 2}\n{"h')
    assert list(read_searches(data_dir)) == [{"hits": 2}, {"hits": 1}]


def test_writers_that_share_a_file_lose_nothing_as_it_rotates(tmp_path):
    def write(writer):
        file = LogFile(tmp_path / "log", 2_000, 100)
        for number in range(1_000):
            file.append(b"%d %d\n" % (writer, number))
        file.close()

    with ThreadPoolExecutor() as pool:
        list(pool.map(write, range(4)))
    lines = [tuple(map(int, line.split())) for line in lines_newest_first(tmp_path / "log")]
    for writer in range(4):
        assert [number for who, number in lines if who == writer] == list(range(999, -1, -1))
    assert max(path.stat().st_size for path in tmp_path.iterdir()) < 2_100


def test_only_the_newest_files_are_kept(tmp_path):
    file = LogFile(tmp_path / "log", 1, 2)
    for number in range(9):
        file.append(b"%d\n" % number)
    file.close()
    assert list(lines_newest_first(tmp_path / "log")) == [b"8", b"7", b"6"]


def test_a_long_file_is_read_backwards_whole(tmp_path):
    lines = [b"x" * size for size in (1, 70_000, 3, 200_000, 5)]
    (tmp_path / "log").write_bytes(b"\n".join(lines))
    assert list(lines_newest_first(tmp_path / "log")) == lines[::-1]


def test_a_log_that_cannot_be_written_fails_nothing(data_dir):
    (data_dir.logs / "search.log").mkdir()
    log_event("search")
    log_event("next")
    assert [entry["event"] for entry in read_log(data_dir)] == ["next"]
