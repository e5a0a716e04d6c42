import json

import pytest

from common.marc.marcjson import to_json
from tests.common.marc.samples import RECORDS
from tests.support.reading import outcomes, read_bytes
from tests.support.records import BOOK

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
        ('{"title": "T"}', "not a record"),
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
        ('{"245": {"a": "T"}}', 'has no "subfields"'),
        ('{"245": {"subfields": [{"code": "a"}]}}', "is not a subfield code"),
    ],
)
def test_a_field_of_another_shape_is_rejected(field, cause):
    (reject,) = read_bytes(f'{{"leader": "{BOOK}", "fields": [{field}]}}'.encode())
    assert cause in reject.cause
