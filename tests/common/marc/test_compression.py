import subprocess
import tracemalloc

import pytest

from common.marc import containers
from common.marc.compression import compression_of, decompress
from tests.support.needs import program
from tests.support.reading import outcomes, read_bytes
from tests.support.records import record

RECORDS = [record(f"001 {n}", f"245 10 $aTitle {n**9}") for n in range(300)]
FILE = b"".join(RECORDS)

each_program = pytest.mark.parametrize("name", ["gzip", "bzip2", "xz", "zstd", "pzstd"])


def compressed(name, data, *options):
    command = [program(name), "-c", *options]
    return subprocess.run(command, input=data, capture_output=True, check=True).stdout


@each_program
@pytest.mark.parametrize("size", [7, 1 << 20])
def test_every_stream_of_a_file_is_read_wherever_chunks_end(monkeypatch, name, size):
    monkeypatch.setattr(containers, "CHUNK_BYTES", size)
    first, empty, last = (compressed(name, part) for part in (FILE[:999], b"", FILE[999:]))
    assert outcomes(read_bytes(first + empty + bytes(4) + last + b"\r\n")) == RECORDS


@each_program
def test_a_file_that_is_cut_anywhere_is_reported(name):
    data = compressed(name, FILE)
    for end in [*range(6, 40), *range(40, len(data), 97), *range(len(data) - 20, len(data))]:
        # pzstd's first frame holds no text, so a cut behind it leaves an empty file.
        last = read_bytes(data[:end])[-1]
        assert last.is_cut_short and last.cause.endswith(("file is cut short", "file is empty"))


@each_program
def test_damage_in_a_later_stream_is_reported(name):
    data = compressed(name, FILE)
    for tail in (data[:200] + b"\xff" * 9 + data[209:], b"not compressed at all"):
        last = read_bytes(data + tail)[-1]
        assert last.is_cut_short and "data is damaged" in last.cause


@each_program
def test_a_file_that_expands_greatly_is_read_in_little_memory(name):
    data = compressed(name, bytes(16 << 20), "-1") * 12
    tracemalloc.start()
    try:
        size = sum(map(len, decompress([data], compression_of(data), 1 << 20)))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert size == 192 << 20 and peak < 64 << 20


def test_a_file_that_asks_for_too_large_a_window_is_refused():
    assert outcomes(read_bytes(compressed("zstd", FILE, "--long=27"))) == RECORDS
    (reject,) = read_bytes(compressed("zstd", FILE, "--long=30"))
    assert "too much memory" in reject.cause
