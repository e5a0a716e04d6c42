"""Vendors' items, as YAZ and a browser see them on a real fleet."""

import re
from urllib.request import urlopen

from tests.support.fleet import load, running_fleet
from tests.support.records import HOLDINGS, record
from tests.support.yaz import hits, yaz_client, zoomsh

RECORDS = (
    record("001 b1", "245 00 $aTides", "945 __ $aQA1$i101$lmstk$sd$y.i1", "ITM __ $b102$lAnnex"),
    record("001 h1", "004 b1", "852 __ $bDepot", "876 __ $p103$jLost", leader=HOLDINGS),
)


def availability(fleet):
    shown = yaz_client(fleet.target(), "format opac", "find tides", "show 1")
    pairs = re.findall(r"availableNow: (\d)\n(?:.*\n)*?\s*itemId: (\d+)", shown)
    return {barcode: flag == "1" for flag, barcode in pairs}


def page(fleet):
    with urlopen(f"{fleet.url}/record?id=b1") as response:
        return response.read().decode()


def test_displays_and_indexes_follow_an_operators_edits(tmp_path):
    load(tmp_path / "data", *RECORDS)
    searches = [f"search @attr 1=barcode {barcode}" for barcode in (101, 102, 103)]
    searches.append("search @attr 1=item-status available")
    with running_fleet(tmp_path / "data") as fleet:
        assert availability(fleet) == {"101": False, "103": False}
        assert hits(zoomsh(fleet.target(), *searches)) == [1, 0, 1, 0]
        assert page(fleet).count("Not available") == 2

        tables = tmp_path / "tables"
        fleet.amicus("semantics", "export", tables)
        with (tables / "holdings.csv").open("a") as table:
            table.write("Ours,marc21,ITM,,b,item,,l,,,,,,,,,b\n")
        with (tables / "item-statuses.csv").open("a") as table:
            table.write("Sierra,,d,On display,yes\n")
        fleet.amicus("semantics", "import", tables)
        fleet.amicus("reindex")

        assert availability(fleet) == {"101": True, "102": True, "103": False}
        assert hits(zoomsh(fleet.target(), *searches)) == [1, 1, 1, 1]
        assert page(fleet).count("Not available") == 1
        assert "On display" in page(fleet)
        assert "on display (1)" in yaz_client(fleet.target(), "scan @attr 1=item-status a").lower()
        fleet.amicus("check")
