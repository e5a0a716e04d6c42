import json

from tests.amicus.interop.harness import interop
from tests.support.records import record


def test_fields_counts_occurrences_and_records(tmp_path):
    first = record("001 1", "245 00 $aA$cB", "650 _0 $aC$xD$xE", "650 _0 $aF$xG$xH$xI$xJ")
    (tmp_path / "f.mrc").write_bytes(first + record("001 2", "245 00 $aK"))
    (tmp_path / "junk.txt").write_text("Not a record.")
    report = json.loads(interop("fields", tmp_path, "--json").stdout)
    assert (report["records"], report["unreadable"]) == (2, 1)
    assert [tuple(use.values()) for use in report["subfields"]] == [
        ("650", "x", 6, 1, ["subject"]),
        ("245", "a", 2, 2, ["title"]),
        ("650", "a", 2, 1, ["subject"]),
        ("245", "c", 1, 1, ["author"]),
    ]
    fields = [(use["tag"], use["occurrences"], use["records"]) for use in report["fields"]]
    assert fields == [("001", 2, 2), ("245", 2, 2), ("650", 2, 1)]
    assert report["subfields_for_80_percent"] == 3
    assert "50.0%" in interop("fields", tmp_path / "f.mrc").stdout
    assert interop("fields", tmp_path / "junk.txt").exit_code == 2
