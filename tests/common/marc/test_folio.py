import json

import pytest

from common.marc.marcjson import to_json
from common.marc.marcxml import to_marcxml
from tests.common.marc.samples import RECORDS
from tests.support.reading import outcomes, read_bytes
from tests.support.records import record

STORED, IMPORTED = RECORDS[:2]
TEXT = to_json(STORED).decode()


def entry(stored=STORED, **members):
    return {"id": "u", "parsedRecord": {"content": json.loads(to_json(stored))}, **members}


def read_entries(*entries, **options):
    collection = {"records": entries, "totalRecords": len(entries)}
    return read_bytes(json.dumps(collection, **options).encode())


@pytest.mark.parametrize(
    "given",
    [
        entry(rawRecord={"content": to_json(IMPORTED).decode()}),
        {"rawRecord": {"content": IMPORTED.decode()}, "parsedRecord": {"content": TEXT}},
        {"rawRecord": {"content": TEXT}, "parsedRecord": None},
        {"rawRecord": {"content": STORED.decode()}},
        {"rawRecord": {"content": f'<?xml version="1.0"?>{to_marcxml(STORED).decode()}'}},
    ],
    ids=range(5),
)
def test_an_entry_gives_one_record_however_it_is_held(given):
    found = read_entries(given, given)
    assert [(item.record, item.repairs) for item in found] == [(STORED, ())] * 2


@pytest.mark.parametrize(
    "layout",
    [
        lambda entries: json.dumps({"sourceRecords": entries}, indent=2),
        lambda entries: json.dumps(entries, sort_keys=True),
        lambda entries: json.dumps([dict(reversed(each.items())) for each in entries]),
        lambda entries: "".join(map(json.dumps, entries)),
        lambda entries: "".join(f"{'0' * 36}\t{json.dumps(each)}\n" for each in entries),
    ],
)
def test_each_entrys_state_goes_with_its_own_record(layout):
    entries = [
        entry(state="ACTUAL", deleted=False),
        entry(state="old", deleted=True),
        entry(state="DELETED"),
        entry(metadata={"state": "OLD"}),
        entry(state="ACTUAL", deleted=True),
        entry(state="DRAFT"),
    ]
    found = read_bytes(layout(entries).encode())
    assert [item.skipped or item.deleted for item in found] == [
        False,
        "an old generation in FOLIO",
        True,
        False,
        True,
        "a draft in FOLIO",
    ]


@pytest.mark.parametrize(
    ("given", "marked"),
    [
        (["999 __ $t0"], ["999 __ $t0", "999 ff $t1"]),
        (["999 ff $t0$iu"], ["999 ff $iu$t1"]),
    ],
)
def test_a_suppressed_entry_is_marked_in_999(given, marked):
    stored = record("001 1", *given)
    entries = [entry(stored, additionalInfo={"suppressDiscovery": flag}) for flag in (True, False)]
    assert outcomes(read_entries(*entries)) == [record("001 1", *marked), stored]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (entry(state="LOST"), "not one of FOLIO's states"),
        ({"id": "u"}, "not a MARC record"),
        ({"parsedRecord": {"content": ""}}, "holds no record"),
        ({"parsedRecord": {"content": TEXT[:50]}}, "malformed JSON"),
        ({"parsedRecord": {"content": {"segments": []}}}, "not a MARC record"),
        ({"rawRecord": {"content": "<a/>"}}, "not one whole record"),
        ({"rawRecord": {"content": "UNA:+.?"}}, "no leader"),
    ],
)
def test_an_entry_without_a_record_is_rejected_while_its_neighbours_load(given, cause):
    first, reject, last = read_entries(entry(), given, entry())
    assert [first.record, last.record] == [STORED] * 2
    assert cause in reject.cause and not reject.is_cut_short


def test_states_are_read_after_a_line_that_is_not_json():
    reject, parsed = read_bytes(f"HTTP/1.1 200 OK\n{json.dumps(entry(state='OLD'))}".encode())
    assert (reject.position, parsed.skipped) == ("line 1", "an old generation in FOLIO")
