import gzip
import io
import stat
import subprocess
import tarfile
import zipfile

import pytest

from common.marc import containers
from common.marc.mrk import to_mrk
from common.marc.sources import split_bytes
from common.marc.stages import Reject
from tests.support.needs import program, shared
from tests.support.reading import outcomes, read_bytes, read_paths
from tests.support.records import record

RECORDS = [record(f"001 {n}", f"245 10 $aTitle {n}") for n in range(3)]


def tarred(files):
    out = io.BytesIO()
    with tarfile.open(fileobj=out, mode="w") as archive:
        for name, data in files.items():
            header = tarfile.TarInfo(name)
            header.size = len(data)
            archive.addfile(header, io.BytesIO(data))
    return out.getvalue()


def run_tar(folder, *arguments):
    command = [program("tar"), "-c", "-f", "-", *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, check=True).stdout


# A header and a block of data for each file, and then the end.
THREE = tarred({"a": RECORDS[0], ".hidden": b"x", "b": RECORDS[1]})


@pytest.mark.parametrize("format", ["v7", "ustar", "gnu", "pax"])
@pytest.mark.parametrize("compressor", ["cat", "gzip", "bzip2", "xz", "zstd"])
def test_what_tar_makes_is_read_without_its_links_and_litter(tmp_path, format, compressor):
    folder = tmp_path / ("é" if format == "v7" else "é" * 45)
    (folder / "__MACOSX").mkdir(parents=True)
    (folder / "a-file-with-a-long-name.mrc").write_bytes(RECORDS[0])
    (folder / "b.gz").write_bytes(gzip.compress(to_mrk(RECORDS[1])))
    (folder / "latest").symlink_to("b.gz")
    (folder / "same").hardlink_to(folder / "b.gz")
    for litter in ("._b.gz", ".DS_Store", "__MACOSX/b"):
        (folder / litter).write_bytes(b"x")
    data = run_tar(tmp_path, f"--format={format}", "--sort=name", "-I", program(compressor), ".")
    assert outcomes(read_bytes(data)) == RECORDS[:2]
    first = next(split_bytes(data, "x.tar", None))
    assert first.source == f"x.tar/{folder.name}/a-file-with-a-long-name.mrc"


def test_a_link_in_a_zip_is_skipped_too():
    link, out = zipfile.ZipInfo("latest"), io.BytesIO()
    link.external_attr = (stat.S_IFLNK | 0o777) << 16
    with zipfile.ZipFile(out, "w") as archive:
        archive.writestr("a.tar.gz", gzip.compress(THREE))
        archive.writestr(link, "a.tar.gz")
    assert outcomes(read_bytes(out.getvalue())) == RECORDS[:2]


@pytest.mark.parametrize("size", [7, 512, 1 << 20])
def test_files_are_read_in_stored_order_through_tars_that_were_joined(monkeypatch, size):
    monkeypatch.setattr(containers, "CHUNK_BYTES", size)
    first, second = tarred({"z": RECORDS[0], "a": RECORDS[1]}), tarred({"m": RECORDS[2]})
    assert outcomes(read_bytes(gzip.compress(first) + gzip.compress(second))) == RECORDS


def test_a_folder_of_almas_files_is_read_by_night_with_deletions_first(tmp_path):
    names = ["x_20240101_010000[001]_new_1", "x_20240102_010000[001]_delete"]
    names.append("x_20240102_010000[001]_new")
    for name, data in zip(names, RECORDS, strict=True):
        (tmp_path / f"{name}.tar.gz").write_bytes(gzip.compress(tarred({f"{name}.mrc": data})))
    assert outcomes(read_paths(tmp_path)) == RECORDS


def test_the_shared_sample_of_almas_publishing_loads():
    bees, engines = outcomes(read_paths(shared("cases/exports/alma.tar.gz")))
    assert b"Bees" in bees and b"Engines" in engines


@pytest.mark.parametrize("wrap", [bytes, gzip.compress])
@pytest.mark.parametrize("end", [300, 512, 600, 1024, 1100, 1536, 2048, 2560, 3000, 3072, 3583])
def test_a_tar_that_is_cut_anywhere_says_so_once(wrap, end):
    found = read_bytes(wrap(THREE[:end]))
    assert found[-1].is_cut_short
    assert outcomes(found).count("the tar file is cut short") == 1
    whole = [each for each in outcomes(found) if isinstance(each, bytes)]
    assert whole == RECORDS[: (end >= 600) + (end >= 3000)]


def test_the_compression_is_checked_beyond_the_end_of_the_tar():
    found = read_bytes(gzip.compress(THREE)[:-2])
    assert outcomes(found) == [*RECORDS[:2], "the gzip file is cut short"]
    assert found[-1].is_cut_short


@pytest.mark.parametrize(
    "data",
    [
        b"X" + THREE[1:],
        THREE[:2048] + b"X" + THREE[2049:],
        THREE[:2048] + bytes(512) + THREE[2560:],
        THREE + b"trailing text" * 50,
    ],
    ids=["first header", "later header", "zeroed header", "tail"],
)
def test_a_damaged_header_is_not_taken_for_the_end(data):
    last = read_bytes(data)[-1]
    assert last.is_cut_short and "the tar file is damaged" in last.cause


def test_a_file_that_cannot_be_read_does_not_stop_the_next():
    found = read_bytes(tarred({"a": gzip.compress(RECORDS[0])[:20], "b": RECORDS[1]}))
    assert outcomes(found) == ["the gzip file is cut short", RECORDS[1]]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (tarred({".hidden": RECORDS[0]}), "the tar file is empty"),
        (tarred({"a" * 70_000: RECORDS[0]}), "limited to 64 KiB"),
        (gzip.compress(tarred({"a": gzip.compress(THREE)})), "nested more than 3"),
    ],
    ids=["empty", "header", "depth"],
)
def test_a_tar_with_nothing_to_read_gives_one_reject(data, cause):
    (reject,) = read_bytes(data)
    assert isinstance(reject, Reject) and cause in reject.cause


def test_a_record_that_spells_the_mark_of_a_tar_is_no_tar():
    records = [record("001 1", f"245 10 $a{'m' * n}ustard") for n in range(190, 215)]
    assert any(each[257:262] == b"ustar" for each in records)
    assert [outcomes(read_bytes(each))[0] for each in records] == records
