import csv
import io

import pytest
from rich.console import Console

from amicus.client.results import Hit
from amicus.listings import hits_table, plain_table, write_hits
from amicus.shell.views import DISPLAYS, record_view
from common.marc.stored import Flavour
from tests.support.records import record

ODD = record(
    "001 1",
    "100 1_ $a[red]Roy[/red] :smile: x",
    "245 10 $a=1+1 \x1b[2J\x9b\u202ex",
    "952 __ $aA\x07",
)
HIT = Hit(1, "@base\x1b", ODD, Flavour.MARC21)
CONTROLS = set("\x1b\x9b\u202e\x07")


def test_a_records_text_stays_text_in_every_display():
    views = [record_view(HIT, display, "en", {"Shelf": "952a"}) for display in DISPLAYS]
    for view in (*views, hits_table([HIT], "en", 160)):
        Console(file=(out := io.StringIO()), width=160).print(view)
        assert "[red]Roy[/red] :smile:" in out.getvalue()
        assert CONTROLS.isdisjoint(out.getvalue())
    assert CONTROLS.isdisjoint(plain_table([HIT], "en"))


def test_csv_holds_no_formula():
    write_hits([HIT], "csv", out := io.BytesIO(), pytest.fail)
    (row,) = csv.DictReader(io.StringIO(out.getvalue().decode()))
    assert (row["title"][:5], row["database"][:6]) == ("'=1+1", "'@base")
    assert CONTROLS.isdisjoint(out.getvalue().decode())


def test_the_marc_display_shows_indicators_subfields_and_control_fields():
    hit = Hit(1, "Default", record("001 7", "245 1_ $aWater :$bwells"), Flavour.MARC21)
    Console(file=(out := io.StringIO()), width=80).print(record_view(hit, "marc", "en", {}))
    leader, *fields = map(str.rstrip, out.getvalue().splitlines())
    assert leader == f"LDR    {hit.stored[:24].decode()}"
    assert fields == ["001    7", "245 1_ $a Water : $b wells"]


def test_a_profiles_labels_choose_fields_and_subfields():
    hit = Hit(1, "Default", record("001 7", "952 __ $aA$bB$cC", "952 __ $bD"), Flavour.MARC21)
    labels = {"Number": "001", "Shelf": "952ac", "Item": "952", "Absent": "999"}
    Console(file=(out := io.StringIO()), width=80).print(record_view(hit, "full", "en", labels))
    lines = [" ".join(line.split()) for line in out.getvalue().splitlines()]
    assert lines[-4:] == ["Number 7", "Shelf A C", "Item A B C", "Item D"]
