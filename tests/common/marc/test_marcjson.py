import json

import pytest

from common.marc.jsonstream import NO_RECORD
from common.marc.marcjson import to_json
from tests.common.marc.samples import RECORDS
from tests.support.reading import outcomes, read_bytes
from tests.support.records import BOOK, record

JSON = [to_json(item).decode() for item in RECORDS]


def read_text(text):
    return outcomes(read_bytes(text.encode()))


@pytest.mark.parametrize(
    "layout",
    [
        lambda records: "\n".join(map(json.dumps, records)),
        lambda records: "".join(json.dumps(item, indent=2) for item in records),
        lambda records: json.dumps(records, sort_keys=True, indent=0),
        lambda records: json.dumps([{"_id": {"n": 1}, **item, "more": []} for item in records]),
        lambda records: json.dumps({"total": 3, "records": records, "next": None}),
        lambda records: json.dumps({"docs": [{"marc": json.dumps(item)} for item in records]}),
        lambda records: "\n".join(json.dumps(json.dumps(item, indent=1)) for item in records),
    ],
)
def test_json_records_are_found_in_any_layout(layout):
    assert read_text(layout([json.loads(item) for item in JSON])) == RECORDS


@pytest.mark.parametrize(
    ("damaged", "cause"),
    [
        (JSON[1][:90], "cut short or malformed"),
        (JSON[1].replace('"2"', "[" * 100_000), "nested more than 16"),
        (JSON[1].replace('"2"', "two"), "malformed JSON on line 2"),
        (JSON[1].replace('"2"', "[]"), "other than text"),
        ('{"title": "T"}', "not a MARC record"),
    ],
    ids=range(5),
)
def test_a_damaged_json_record_spoils_no_other(damaged, cause):
    first, reject, last = read_bytes(f"{JSON[0]}\n{damaged}\n{JSON[2]}\n".encode())
    assert [first.record, last.record] == RECORDS[::2]
    assert cause in reject.cause
    assert reject.position == "line 2"


@pytest.mark.parametrize(
    ("field", "cause"),
    [
        ('"245"', "not a JSON object"),
        ('{"245": {"subfields": [{"code": "a", "text": "T"}]}}', 'has no "value"'),
        ('{"245": {"a": "T"}}', 'has no "subfields"'),
        ('{"245": {"subfields": [{"ab": "c"}]}}', "is not a subfield code"),
    ],
)
def test_a_field_of_another_shape_is_rejected(field, cause):
    (reject,) = read_bytes(f'{{"leader": "{BOOK}", "fields": [{field}]}}'.encode())
    assert cause in reject.cause


def coded(key):
    return [{"code": "a", key: "T"}, {"code": "b", key: "U"}]


DIALECTS = {
    "marc-record-js": {
        "leader": BOOK,
        "fields": [
            {"tag": "001", "value": "1"},
            {"tag": "245", "ind1": "1", "ind2": " ", "subfields": coded("value")},
        ],
    },
    "OCLC": {
        "leader": BOOK,
        "controlfield": [{"tag": "001", "data": "1"}],
        "datafield": [{"tag": "245", "ind": "1 ", "subfield": coded("data")}],
    },
    "MARC-HASH": {
        "type": "marc-hash",
        "version": [1, 0],
        "leader": BOOK,
        "fields": [["001", "1"], ["245", "1", " ", [["a", "T"], ["b", "U"]]]],
    },
    "Catmandu": {
        "_id": "1",
        "record": [
            ["LDR", " ", " ", "_", BOOK],
            ["001", None, None, "_", "1"],
            ["245", "1", " ", "_", "", "a", "T", "b", "U"],
        ],
    },
    "marcjs": {"leader": BOOK, "fields": [["001", "1"], ["245", "1 ", "a", "T", "b", "U"]]},
}


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("options", [{}, {"indent": 1, "sort_keys": True}])
def test_each_dialect_gives_the_same_record(dialect, options):
    given = DIALECTS[dialect]
    stored = record("001 1", "245 1_ $aT$bU")
    for text in (json.dumps([given] * 2, **options), f"{json.dumps(given, **options)}\n" * 2):
        found = read_bytes(text.encode())
        assert [(item.record, item.repairs) for item in found] == [(stored, ())] * 2


@pytest.mark.parametrize("text", ["1234567890", "12", "1"])
def test_a_data_field_that_is_a_string_has_no_indicators(text):
    given = {"leader": BOOK, "fields": [{"001": "1"}, {"500": text}]}
    assert read_text(json.dumps(given)) == [record("001 1", f"500 __ $a{text}")]


def test_json_in_a_subfield_is_only_text():
    stored = record("001 1", f"887 __ $a{JSON[0]}")
    compact = to_json(stored).decode()
    assert read_text(compact + json.dumps(json.loads(compact), indent=1)) == [stored] * 2


def test_an_entry_without_a_record_is_rejected_wherever_it_is_listed():
    gone, found = {"error": {"code": 404}}, {"links": [{}], "marc": json.loads(JSON[0])}
    text = json.dumps({"page": {"of": 1}, "hits": [gone, found, gone, found, gone], "facets": [{}]})
    assert read_text(text) == [NO_RECORD, RECORDS[0], NO_RECORD, RECORDS[0], NO_RECORD]
