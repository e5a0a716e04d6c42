import gzip
import io
import random
import subprocess
from itertools import islice

import pymarc
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from lxml import etree

from bench.fuzz.iso2709 import check_bytes, seeds
from common.marc import containers, formats
from common.marc.formats import OUTPUT_FORMATS, read_record, write_records
from common.marc.repair import repair
from common.marc.sources import split_bytes, split_files
from common.marc.stages import (
    MAX_RECORD_BYTES,
    TOO_LARGE,
    ParsedRecord,
    RawRecord,
    Reject,
    UnrepairedRecord,
)
from common.marc.stored import from_pymarc
from tests.common.marc.samples import RECORDS
from tests.support.needs import program, shared
from tests.support.reading import outcomes, read_bytes
from tests.support.records import BOOK, record

TEXT_FORMATS = ["marcxml", "json", "mrk"]
SEEDS = seeds()


def exported(format, records=RECORDS):
    out = io.BytesIO()
    write_records(records, format, out, pytest.fail)
    return out.getvalue()


@pytest.mark.parametrize("format", OUTPUT_FORMATS)
def test_an_export_reads_back_as_the_same_bytes(format):
    odd = record("001  4 ", "245 10 $a a\r\nb\t$b", "500 __", "CAT __ $aX").replace(b"\t", b"$")
    assert outcomes(read_bytes(exported(format, [*RECORDS, odd]))) == [*RECORDS, odd]


@pytest.mark.parametrize("format", TEXT_FORMATS)
@pytest.mark.parametrize("charset", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_text_is_read_however_it_was_saved(format, charset, line_end):
    saved = exported(format).decode().replace("\n", line_end).encode(charset)
    assert outcomes(read_bytes(saved)) == RECORDS


@pytest.mark.parametrize("format", OUTPUT_FORMATS)
@pytest.mark.parametrize("size", [1, 7, 100])
def test_it_makes_no_difference_where_chunks_end(monkeypatch, format, size):
    monkeypatch.setattr(containers, "CHUNK_BYTES", size)
    monkeypatch.setattr(formats, "_HEAD_BYTES", 50)
    assert outcomes(read_bytes(exported(format).replace(b"\n", b"\r\n"))) == RECORDS


@pytest.mark.parametrize("format", TEXT_FORMATS)
def test_a_record_over_the_limit_is_refused_while_its_neighbours_load(format):
    large = record("001 9", "500 __ $a" + "x" * (MAX_RECORD_BYTES + (2 << 20)))
    found = outcomes(read_bytes(exported(format, [RECORDS[0], large, RECORDS[2]])))
    assert found == [RECORDS[0], TOO_LARGE, RECORDS[2]]


@pytest.mark.parametrize("format", ["marcxml", "json"])
@pytest.mark.parametrize("lacking", [0, 30])
def test_a_file_that_is_cut_short_says_so_once(format, lacking):
    data = exported(format)[: -len(OUTPUT_FORMATS[format].tail) - lacking]
    *records, cause = outcomes(read_bytes(data))
    assert records == RECORDS[: 2 if lacking else 3]
    assert "cut short" in cause


def test_damaged_files_of_any_format_give_only_rejects_and_sound_records():
    chance, files = random.Random(2709), list(SEEDS.values())
    for _ in range(3000):
        check_bytes(chance.randbytes(14), files)


SMALL = record("001 1", "245 00 $aSmall")


def written(records, format):
    out, reports = io.BytesIO(), []
    count = write_records(iter(records), format, out, lambda *report: reports.append(report))
    return out.getvalue(), count, reports


def loaded(raws):
    results = (read_record(raw, None) for raw in raws if isinstance(raw, RawRecord))
    return [parsed.record for parsed in results if isinstance(parsed, ParsedRecord)]


def check_round_trip(records, format):
    data, _, reports = written(records, format)
    reported = {stored for stored, _ in reports}
    sound = [stored for stored in records if stored not in reported]
    if reported:
        data, _, _ = written(sound, format)
    assert loaded(split_bytes(data, "export", None)) == sound
    return len(reported)


@pytest.fixture(scope="module")
def real_records():
    """The first records of every sample file."""
    files = sorted(shared("corpus/formats").glob("*/*"))
    return [
        stored for file in files for stored in loaded(islice(split_files([str(file)], None), 25))
    ]


@pytest.mark.parametrize("format", OUTPUT_FORMATS)
def test_real_records_survive_export_and_load(format, real_records):
    assert len(real_records) > 500
    assert check_round_trip(real_records, format) < 10


_texts = st.lists(
    st.sampled_from(
        [*'a é中$\\{}<&"\t\n\r\x1b\x85\x9c\u2028\ufeff', "{esc}", "&#x41;", "\n=LDR  "]
    ),
    max_size=6,
).map("".join)

_subfields = st.tuples(st.sampled_from('a1A$\\{"&é '), _texts).map(lambda s: "\x1f" + "".join(s))

_data = st.tuples(st.text('1 \\$"', min_size=2, max_size=2), st.lists(_subfields).map("".join))

_fields = st.one_of(
    st.tuples(st.sampled_from(["003", "009", "FMT"]), _texts),
    st.tuples(st.sampled_from(["009", "100", "500", "00A", "Z30", "<&>"]), _data.map("".join)),
)


@pytest.mark.parametrize("format", OUTPUT_FORMATS)
@given(st.lists(_fields, min_size=1, max_size=4))
def test_awkward_text_survives_export_and_load(format, fields):
    stored = repair(UnrepairedRecord(BOOK, [("001", "1"), *fields])).record
    assume(loaded(split_bytes(stored, "record", None)) == [stored])
    check_round_trip([stored, SMALL], format)


@pytest.mark.parametrize("format", ["marcxml", "json"])
def test_yaz_and_pymarc_read_back_the_same_bytes(format, tmp_path):
    with gzip.open(shared("corpus/catalogue/part-1.mrc.gz")) as file:
        records = [data + b"\x1d" for data in file.read(200_000).split(b"\x1d")[:-1]]
    data, _, _ = written(records, format)
    if format == "json":
        back = b"".join(map(from_pymarc, pymarc.JSONReader(data.decode())))
    else:
        (tmp_path / "export").write_bytes(data)
        command = [program("yaz-marcdump"), "-i", "marcxml", "-o", "marc", tmp_path / "export"]
        back = subprocess.run(command, capture_output=True, check=True).stdout
    assert back == b"".join(records)


def test_an_oversize_record_is_reported_and_left_out_of_iso2709_only():
    large = record("001 2", "505 0_ $a" + "x" * 20_000)
    cause = "field 505 has 20,005 bytes, and ISO 2709 allows 9,999, so it was left out"
    assert written([SMALL, large, SMALL], "marc") == (SMALL * 2, 2, [(large, cause)])
    for format in ("marcxml", "json", "mrk"):
        assert check_round_trip([large], format) == 0


def test_no_records_still_make_a_well_formed_file():
    assert len(etree.fromstring(written([], "marcxml")[0])) == 0
    assert written([], "json")[0].split() == [b"[", b"]"]


@pytest.mark.parametrize("format", ["marc", "mrk"])
def test_a_format_is_detected_after_a_damaged_start(format):
    assert outcomes(read_bytes(b"Exported today\n" + exported(format)))[-3:] == RECORDS


def test_an_unknown_format_is_rejected_with_the_names_of_those_known():
    assert outcomes(read_bytes(b"title,author\n")) == [
        "not a known format: ISO 2709, MARCXML, MARC-in-JSON, FOLIO's JSON, .mrk, "
        "Aleph sequential or a line format"
    ]


@pytest.mark.parametrize("file", SEEDS.values(), ids=SEEDS)
def test_a_file_that_is_cut_anywhere_but_between_records_or_lines_is_known_to_be(file):
    def is_known(data):
        return any(
            raw.is_cut_short if isinstance(raw, Reject) else raw.may_be_cut_short
            for raw in split_bytes(data, "export", None)
        )

    assert not is_known(file)
    is_enclosed = file.startswith((b"<", b"[", b"{"))
    whole = len(file.rstrip())
    unknown = [
        file[:end][-40:]
        for end in range(whole)
        if (is_enclosed or file[end - 1] not in b"\n\x1d") and not is_known(file[:end])
    ]
    assert unknown == []


@pytest.mark.parametrize("format", ["line", "turbomarc", "json", "marcxchange"])
def test_what_yaz_writes_reads_back_as_the_same_bytes(format, tmp_path):
    with gzip.open(shared("corpus/catalogue/part-1.mrc.gz")) as file:
        records = [data + b"\x1d" for data in file.read(400_000).split(b"\x1d")[:-1]]
    (tmp_path / "export").write_bytes(b"".join(records))
    command = [program("yaz-marcdump"), "-o", format, tmp_path / "export"]
    theirs = subprocess.run(command, capture_output=True, check=True).stdout
    assert outcomes(read_bytes(theirs)) == records
