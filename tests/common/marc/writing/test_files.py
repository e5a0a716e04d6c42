import gzip
import io
import subprocess
from itertools import islice

import pymarc
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from lxml import etree

from common.marc.formats import OUTPUT_FORMATS, read_record, write_records
from common.marc.repair import repair
from common.marc.sources import split_bytes, split_files
from common.marc.stages import ParsedRecord, RawRecord, UnrepairedRecord
from common.marc.stored import SUBFIELD, assemble
from tests.support.needs import program, shared
from tests.support.records import BOOK, record

SMALL = record("001 1", "245 00 $aSmall")


def from_pymarc(record):
    return assemble(str(record.leader), [(field.tag, _text(field)) for field in record.fields])


def _text(field):
    if field.control_field:
        return field.data or ""
    subfields = "".join(f"{SUBFIELD}{code}{value}" for code, value in field.subfields)
    return f"{field.indicator1}{field.indicator2}{subfields}"


def written(records, format):
    out, reports = io.BytesIO(), []
    count = write_records(iter(records), format, out, lambda *report: reports.append(report))
    return out.getvalue(), count, reports


def loaded(pieces):
    readings = (read_record(raw, None) for raw in pieces if isinstance(raw, RawRecord))
    return [reading.record for reading in readings if isinstance(reading, ParsedRecord)]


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


def test_characters_that_xml_cannot_carry_are_replaced_and_reported():
    stored = record("001 1", "245 00 $aA\x1bB\uffff")
    data, count, reports = written([stored], "marcxml")
    assert etree.fromstring(data).findtext(".//{*}subfield") == "A\ufffdB\ufffd"
    assert count == 1
    assert reports == [(stored, "XML cannot carry U+001B, U+FFFF, so U+FFFD was written instead")]


def test_no_records_still_make_a_well_formed_file():
    assert len(etree.fromstring(written([], "marcxml")[0])) == 0
    assert written([], "json")[0].split() == [b"[", b"]"]
