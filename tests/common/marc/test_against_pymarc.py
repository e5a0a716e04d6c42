"""On records that need no repair, each of our readers and writers agrees with pymarc's."""

import gzip
import io
import json
import unicodedata
from xml.etree.ElementTree import canonicalize

import pymarc
import pytest
from hypothesis import given
from hypothesis import strategies as st

from common.marc.charsets import marc8
from common.marc.marcjson import to_json
from common.marc.marcxml import to_marcxml
from common.marc.mrk import to_mrk
from common.marc.stored import assemble, from_pymarc, to_pymarc
from tests.support.needs import shared
from tests.support.reading import outcomes, read_bytes
from tests.support.records import BOOK

LETTERS = st.sampled_from([*"aZ9 .<&>\"'é中Жß€$\\{}"])
SUBFIELDS = st.builds("\x1f{}{}".format, st.sampled_from("az06"), st.text(LETTERS, max_size=8))
DATA_FIELDS = st.tuples(
    st.sampled_from(["020", "245", "650", "880", "999"]),
    st.builds(
        lambda indicators, subfields: indicators + "".join(subfields),
        st.text(" 019", min_size=2, max_size=2),
        st.lists(SUBFIELDS, min_size=1, max_size=3),
    ),
)
GENERATED = st.lists(DATA_FIELDS, max_size=4).map(
    lambda fields: assemble(BOOK, [("001", "1"), ("008", "x " * 20), *fields])
)


@pytest.fixture(scope="module")
def real_records():
    with gzip.open(shared("corpus/catalogue/part-1.mrc.gz")) as file:
        return [data + b"\x1d" for data in file.read(400_000).split(b"\x1d")[:-1]]


def read(data):
    (stored,) = outcomes(read_bytes(data))
    return stored


def check_iso2709(stored):
    theirs = pymarc.Record(stored)
    assert to_pymarc(read(stored)).as_dict() == theirs.as_dict()
    assert from_pymarc(theirs) == theirs.as_marc()


def check_marcxml(stored):
    theirs = pymarc.record_to_xml(pymarc.Record(stored))
    assert canonicalize(to_marcxml(stored, "").decode()) == canonicalize(theirs.decode())
    assert read(theirs) == pymarc.parse_xml_to_array(io.BytesIO(theirs))[0].as_marc()


def check_json(stored):
    theirs = pymarc.Record(stored).as_json()
    assert json.loads(to_json(stored)) == json.loads(theirs)
    assert read(theirs.encode()) == next(iter(pymarc.JSONReader(io.StringIO(theirs)))).as_marc()


def check_mrk(stored):
    # pymarc has no mnemonics, leaves the leader's blanks, and reads a backslash as a backslash.
    stored = stored.translate(bytes.maketrans(b"$\\{}", b"____"))
    theirs = str(pymarc.Record(stored))
    leader, fields = to_mrk(stored).decode().split("\n", 1)
    assert leader.replace("\\", " ") + "\n" + fields == theirs
    expected = next(pymarc.MARCMakerReader(io.StringIO(theirs))).as_marc()
    assert read(theirs.encode()) == expected.replace(b"\\", b" ")


CHECKS = [check_iso2709, check_marcxml, check_json, check_mrk]


@pytest.mark.parametrize("check", CHECKS)
def test_real_records_are_read_and_written_as_pymarc_does(check, real_records):
    assert len(real_records) > 100
    for stored in real_records:
        check(stored)


@pytest.mark.parametrize("check", CHECKS)
@given(GENERATED)
def test_generated_records_are_read_and_written_as_pymarc_does(check, stored):
    check(stored)


def check_marc8(data):
    assert unicodedata.normalize("NFC", marc8.decode(data)) == pymarc.marc8_to_unicode(data)


@pytest.mark.parametrize("name", ["french-laurentian", "cyrillic", "eacc-1"])
def test_real_marc8_is_decoded_as_pymarc_does(name):
    file = shared(f"corpus/formats/marc8/{name}.mrc").read_bytes()
    records = pymarc.MARCReader(file, to_unicode=False)
    values = [value for record in records for field in record for _, value in field.subfields]
    # pymarc does not join the halves of a ligature, and loses extended Cyrillic in G0.
    values = [value for value in values if b"\xeb" not in value and b"\x1b(Q" not in value]
    assert any(b"\x1b" in value or not value.isascii() for value in values)
    for value in values:
        check_marc8(value)


@given(st.text("aZ9.éệơŁß€МирЁλγשלוםعرب中文한カ", max_size=12))
def test_generated_marc8_is_decoded_as_pymarc_does(text):
    check_marc8(marc8.encode(text))
