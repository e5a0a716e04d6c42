import gzip

import pymarc
import pytest
from hypothesis import given
from hypothesis import strategies as st

from common.marc.stages import ParsedRecord
from common.marc.stored import assemble, from_pymarc, to_pymarc
from tests.support.needs import shared
from tests.support.reading import read_paths
from tests.support.records import BOOK, record

LEADERS = st.sampled_from([BOOK, "00000nam0 2200000   450 ", "00000cx  a2200000   45  "])
TAGS = st.sampled_from(["000", "001", "009", "00A", "010", "245", "999", "FMT", "<&>"])
FIELDS = st.lists(st.tuples(TAGS, st.text("\x1f\x1f a1é中\n")), max_size=5)


@given(LEADERS, FIELDS)
def test_any_leader_and_fields_come_back_from_pymarc_unchanged(leader, fields):
    stored = assemble(leader, fields)
    assert from_pymarc(to_pymarc(stored)) == stored


def test_an_oversize_record_comes_back_from_pymarc_unchanged():
    stored = record("001 1", *["505 0_ $a" + "é" * 20_000] * 9, "245 10 $aLast")
    assert to_pymarc(stored).title == "Last"
    assert from_pymarc(to_pymarc(stored)) == stored


def test_the_records_of_every_sample_file_come_back_from_pymarc_unchanged():
    found = read_paths(shared("corpus/formats"))
    records = [parsed.record for parsed in found if isinstance(parsed, ParsedRecord)]
    assert len(records) > 5_000
    assert [stored for stored in records if from_pymarc(to_pymarc(stored)) != stored] == []


def test_real_records_convert_as_pymarc_itself_reads_and_writes_them():
    with gzip.open(shared("corpus/catalogue/part-1.mrc.gz")) as file:
        records = [data + b"\x1d" for data in file.read(1_000_000).split(b"\x1d")[:-1]]
    for stored in records:
        theirs = pymarc.Record(stored)
        assert to_pymarc(stored).as_dict() == theirs.as_dict()
        assert from_pymarc(theirs) == theirs.as_marc()


@pytest.mark.parametrize(
    ("tag", "text"),
    [
        ("FMT", "BK"),
        ("500", "  "),
        ("009", "  \x1faX"),
        ("245", "1\x1faX"),
        ("245", "10\x1faX\x1f"),
    ],
)
def test_a_field_without_regular_subfields_keeps_its_whole_text_as_data(tag, text):
    (field,) = to_pymarc(assemble(BOOK, [(tag, text)])).fields
    assert (field.control_field, field.data, field.subfields) == (True, text, [])


def test_an_edit_made_through_pymarc_is_stored_with_new_lengths():
    edited = to_pymarc(record("001 1", "245 10 $aOld"))
    edited["245"]["a"] = "Révisé"
    edited.add_ordered_field(pymarc.Field("003", data="X"))
    assert from_pymarc(edited) == record("001 1", "003 X", "245 10 $aRévisé")
