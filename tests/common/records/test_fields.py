import pytest

from common.marc.stored import to_pymarc
from common.records.fields import FieldTable, linked_tag, new_record, trim_punctuation
from tests.common.records.samples import UNIMARC_LEADER
from tests.support.records import record

TABLE = FieldTable([("245", "title"), ("264:?1 260:__", "imprint"), ("2??", "other")])


def field(line):
    return to_pymarc(record(line)).fields[0]


@pytest.mark.parametrize(
    ("line", "rows"),
    [
        ("245 10 $aA", ["title"]),
        ("880 10 $6245-01$aA", ["title"]),
        ("264 _1 $aA", ["imprint"]),
        ("264 _4 $aA", ["other"]),
        ("260 __ $aA", ["imprint"]),
        ("300 __ $aA", []),
        ("001 1", []),
    ],
)
def test_a_row_that_names_a_field_exactly_wins_over_an_open_pattern(line, rows):
    assert TABLE.rows_for(field(line)) == rows


@pytest.mark.parametrize("link", ["", "$6", "$6008-01", "$6x45-01", "$624"])
def test_an_880_that_names_no_data_field_keeps_its_own_tag(link):
    assert linked_tag(field(f"880 10 {link}$aA")) == "880"


def test_a_new_record_keeps_a_unimarc_leader():
    assert str(new_record(UNIMARC_LEADER, []).leader) == UNIMARC_LEADER


@pytest.mark.parametrize(
    ("text", "trimmed"),
    [
        ("Paris :", "Paris"),
        ("Canada.", "Canada"),
        ("Smith, J.", "Smith, J."),
        ("320 p. ;", "320 p."),
    ],
)
def test_trimming_keeps_the_full_stop_of_an_abbreviation(text, trimmed):
    assert trim_punctuation(text) == trimmed
