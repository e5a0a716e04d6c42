import csv
import io

import pytest
from rich.console import Console

from amicus import QuerySyntaxError
from amicus.client.queries import expand_saved_queries, may_name_catalogue_index
from amicus.client.results import Hit
from amicus.listings import hits_table, plain_table, write_hits
from amicus.shell.views import DISPLAYS, record_view
from common.marc.stored import Flavour
from common.query.ccl import bundled_indexes
from common.query.saved_query import to_saved_query
from common.runtime.addresses import ServerAddress, parse_address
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


def test_saved_queries_are_put_in_place_except_in_quotations():
    def saved():
        return {"wet": "find TW water", "my own": "a or b"}

    text = expand_saved_queries('@WET and (@"my own") and a@b.org and "@wet"', saved)
    assert text == '(TW water) and ((a or b)) and a@b.org and "@wet"'
    with pytest.raises(QuerySyntaxError, match="at character 7"):
        expand_saved_queries("a and @dry", saved)


def test_a_kept_query_reads_back_as_it_was_meant():
    assert to_saved_query("ccl", "f TW water") == "TW water"
    assert to_saved_query("ccl", "find f scott") == "find f scott"
    assert to_saved_query("ccl", "find cql tutorial") == "find cql tutorial"


def test_a_catalogues_own_names_are_fetched_only_if_they_may_be_meant():
    def may(text, **options):
        return may_name_catalogue_index(text, bundled_indexes(), **options)

    assert not any(map(may, ["water", "find TW cats OR dogs and DA >1993", "f tw,sw=water"]))
    assert all(map(may, ["BARCODE 1", "a and leader-type=e", "tw,notes=x"]))
    assert may("scan genre", scan=True) and not may("scan AU roy", scan=True)


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("host", ServerAddress("host", 210, ("Default",))),
        ("tcp:host:2100/A+B%2B", ServerAddress("host", 2100, ("A", "B+"))),
        ("ssl:[::1]:7/a/b", ServerAddress("::1", 7, ("a/b",), tls=True)),
        ("apms://host/@loc", ServerAddress("host", 2101, ("@loc",), apm=True, tls=True)),
        ("apm:2100/A", ServerAddress("apm", 2100, ("A",))),
    ],
)
def test_addresses_are_read_as_yaz_writes_them(text, address):
    assert parse_address(text) == address


@pytest.mark.parametrize("text", ["", "host:0", "host:70000", "http://host/sru", "ada:pw@host"])
def test_a_bad_address_is_refused_without_repeating_it(text):
    with pytest.raises(ValueError, match=r"^an address looks|^a port is"):
        parse_address(text)
