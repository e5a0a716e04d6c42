import gzip
import io
import sys
import zipfile

import pytest

from common.marc import containers
from common.marc.mrk import to_mrk
from common.marc.sources import split_bytes, split_files, total_bytes
from common.model.errors import UserError
from tests.support.reading import outcomes, read_bytes, read_paths
from tests.support.records import record

RECORDS = [record(f"001 {n}", f"245 10 $aTitle {n**9}") for n in range(500)]

FILE = b"".join(RECORDS)


def zipped(files, method=zipfile.ZIP_DEFLATED):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", method) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return out.getvalue()


@pytest.mark.parametrize(
    "data",
    [
        gzip.compress(FILE),
        gzip.compress(FILE[:999]) + gzip.compress(FILE[999:]) + b"\0" * 9,
        zipped(
            {
                "b": gzip.compress(FILE[len(RECORDS[0]) :]),
                "a": to_mrk(RECORDS[0]),
                "__MACOSX/a": b"x",
            }
        ),
        gzip.compress(zipped({"a": FILE})),
    ],
    ids=["gzip", "members", "zip", "nested"],
)
def test_archives_are_detected_from_their_content(data):
    assert outcomes(read_bytes(data)) == RECORDS


@pytest.mark.parametrize("data", [FILE, b"\n".join(map(to_mrk, RECORDS))], ids=["marc", "mrk"])
def test_a_truncated_gzip_gives_its_whole_records_and_says_that_it_is_cut_short(data):
    found = outcomes(read_bytes(gzip.compress(data)[:-300]))
    whole = [item for item in found if isinstance(item, bytes)]
    assert 400 < len(whole) < 500 and whole == RECORDS[: len(whole)]
    assert found[-1] == "the gzip file is cut short"


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "is empty"),
        (b"title,author\nA,B\n", "not a known format"),
        (b"<html><body>Hello</body></html>", "no MARC records"),
        (b"[]", "no MARC records"),
        (b'<OAI-PMH><error code="x">No match</error></OAI-PMH>', "'No match'"),
        (b"7z\xbc\xaf\x27\x1c", "unpack"),
        (zipped({"a": FILE})[:-30], "damaged or cut short"),
        (zipped({"a": zipped({"a": zipped({"a": zipped({"a": FILE})})})}), "nested more than 3"),
        (gzip.compress(FILE)[:20], "cut short"),
    ],
    ids=range(9),
)
def test_a_file_with_nothing_to_read_gives_one_reject(data, cause):
    (reject,) = read_bytes(data)
    assert cause in reject.cause


def test_a_folder_is_read_in_order_and_progress_adds_up_to_its_size(tmp_path):
    (tmp_path / "b").mkdir()
    (tmp_path / "b" / "loop").symlink_to(tmp_path)
    (tmp_path / "b" / "x.txt").write_bytes(zipped({"a": RECORDS[1]}))
    (tmp_path / "a.xml").write_bytes(RECORDS[0])
    (tmp_path / ".DS_Store").write_bytes(b"x")
    assert outcomes(read_paths(tmp_path)) == RECORDS[:2]
    steps = []
    sources = [item.source for item in split_files([str(tmp_path)], None, steps.append)]
    assert sources == [f"{tmp_path}/a.xml", f"{tmp_path}/b/x.txt/a"]
    assert sum(steps) == total_bytes([str(tmp_path)])


def test_a_dash_is_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(zipped({"a": FILE}))))
    assert outcomes(read_paths("-")) == RECORDS
    assert total_bytes(["-"]) is None


def test_a_bad_path_or_encoding_is_refused_before_anything_is_read(tmp_path):
    (tmp_path / "a").write_bytes(FILE)
    with pytest.raises(UserError, match="b: no such file"):
        split_files([f"{tmp_path}/a", f"{tmp_path}/b"], None)
    with pytest.raises(UserError, match="unknown character set"):
        split_files([f"{tmp_path}/a"], "klingon")


def test_a_zip_by_another_method_than_deflate_is_refused():
    (reject,) = read_bytes(zipped({"a": FILE}, zipfile.ZIP_BZIP2))
    assert "other than deflate" in reject.cause


def test_a_zip_that_must_be_spooled_is_limited_in_size(monkeypatch):
    monkeypatch.setattr(containers, "CHUNK_BYTES", 100)
    monkeypatch.setattr(containers, "MAX_SPOOLED_BYTES", 200)
    (reject,) = read_bytes(gzip.compress(zipped({"a": FILE})))
    assert "a zip that is not a file is limited" in reject.cause


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (gzip.compress(FILE), "the gzip data is damaged"),
        (zipped({"a": FILE}), "zip file is damaged"),
    ],
    ids=["gzip", "zip"],
)
def test_damage_inside_an_archive_is_reported(data, cause):
    assert cause in read_bytes(data[:100] + b"\xff" * 50 + data[150:])[-1].cause


def test_an_empty_folder_and_a_set_that_does_not_extend_ascii_are_refused(tmp_path):
    with pytest.raises(UserError, match="has no files"):
        split_files([str(tmp_path)], None)
    with pytest.raises(UserError, match="does not extend ASCII"):
        split_bytes(FILE, "a", "cp037")
