import asyncio
import pickle
import socket
import unicodedata
from concurrent.futures import ThreadPoolExecutor

import pymarc
import pytest

import amicus
from common.marc.stored import Flavour
from common.model.diagnostics import Condition, Diagnostic, DiagnosticError
from common.model.oids import Syntax
from common.model.retrieval import RetrievedRecord
from common.protocols.z3950 import vocabulary
from common.protocols.z3950.target import init
from common.records.syntaxes.iso2709 import to_iso2709
from tests.support.backend import Book, MemoryBackend, MemorySession, serving
from tests.support.records import record
from tests.support.waiting import free_port, wait_until
from tests.support.yaz import running_zebra, running_ztest


@pytest.fixture
def served():
    backend = MemoryBackend()
    backend.books += [Book(str(n), f"Plain {n}") for n in range(1000, 1250)]
    with serving(backend) as served:
        yield served


@pytest.fixture
def catalogue(served):
    with amicus.connect(f"{served.address}/Default") as connection:
        yield connection


def numbers(records):
    return [int(each["001"].data) for each in records]


def presents(served):
    return [call[2:4] for call in served.backend.calls if call[0] == "present"]


def stub_records(monkeypatch, *records):
    async def present(self, name, start, count, form):
        return records[start - 1 : start - 1 + count]

    monkeypatch.setattr(MemorySession, "present", present)


def test_the_three_languages_find_the_same_record(catalogue):
    found = [
        catalogue.search("find TW alaska"),
        catalogue.search(cql="dc.title = alaska"),
        catalogue.search(pqf="@attr 1=4 alaska"),
    ]
    assert [numbers(each) for each in found] == [[27]] * 3
    assert isinstance(found[0][0], pymarc.Record)
    with pytest.raises(TypeError):
        catalogue.search("a", cql="b")


def test_results_index_and_slice_as_a_list_does(catalogue):
    results, expected = catalogue.search("TW plain"), list(range(1000, 1250))
    for part in (slice(3), slice(-4, None), slice(95, 205, 3), slice(None, None, -40), slice(9, 2)):
        assert numbers(results[part]) == expected[part]
    assert numbers([results[0], results[-1], results[137]]) == [1000, 1249, 1137]
    assert numbers(reversed(results)) == expected[::-1]
    for outside in (250, -251):
        with pytest.raises(IndexError):
            results[outside]


def test_records_are_fetched_late_and_in_batches(served, catalogue):
    results = catalogue.search("TW plain")
    assert (len(results), presents(served)) == (250, [])
    assert len(list(results)) == 250
    assert presents(served) == [(1, 100), (101, 100), (201, 50)]


def test_a_server_with_a_small_limit_on_records_gets_smaller_batches(catalogue, monkeypatch):
    original = MemorySession.present

    async def present(self, name, start, count, form):
        if count > 7:
            raise DiagnosticError(Condition.TOO_MANY_RECORDS_RETRIEVED, 7)
        return await original(self, name, start, count, form)

    monkeypatch.setattr(MemorySession, "present", present)
    results = catalogue.search("TW plain")
    assert numbers([results[19]]) == [1019]
    assert numbers(results) == list(range(1000, 1250))


def test_a_long_loop_reuses_the_names_of_sets_that_nobody_holds(served, catalogue):
    held = catalogue.search("TW alaska")
    for n in range(1000, 1060):
        last = catalogue.search(f"TW {n}")
    assert len(served.backend.sessions[0].sets) < 30
    assert numbers(held) == [27]
    assert numbers(catalogue.search(f"s1 or s{last.number}")) == [27, 1059]
    assert numbers(catalogue.search(pqf=f"@set {last.number}")) == [1059]
    with pytest.raises(amicus.QuerySyntaxError, match="no such result set"):
        catalogue.search(pqf="@set 2")


def test_a_server_with_few_sets_gets_the_oldest_back(catalogue, monkeypatch):
    original = MemorySession.search

    async def search(self, databases, query, name, **options):
        if name not in self.sets and len(self.sets) == 2:
            raise DiagnosticError(Condition.TOO_MANY_RESULT_SETS, 2)
        return await original(self, databases, query, name, **options)

    monkeypatch.setattr(MemorySession, "search", search)
    assert [len(catalogue.search(f"TW {n}")) for n in range(1000, 1005)] == [1] * 5
    held = [catalogue.search("TW alaska"), catalogue.search("TW large")]
    with pytest.raises(amicus.LimitExceeded):
        catalogue.search("TW small")
    assert [numbers(each) for each in held] == [[27], [29]]


def test_with_no_named_sets_an_earlier_set_does_not_pass_for_the_latest(served, monkeypatch):
    offered = int(vocabulary.ALL_OPTIONS ^ vocabulary.Option.NAMED_RESULT_SETS)
    monkeypatch.setitem(init._OFFERED, 3, offered)
    with amicus.connect(served.address) as catalogue:
        first, second = catalogue.search("TW alaska"), catalogue.search("TW small")
        assert numbers(second) == [30]
        with pytest.raises(amicus.Diagnostic, match="only the latest"):
            first[0]
    assert list(served.backend.sessions[0].sets) in ([], ["default"])


def test_hundreds_of_alternatives_are_not_too_deep(catalogue):
    alternatives = " or ".join(str(n) for n in range(1100, 1800))
    assert numbers(catalogue.search(f"TW {alternatives}")) == list(range(1100, 1250))
    exclusions = " not ".join(str(n) for n in range(1002, 1500))
    assert numbers(catalogue.search(f"TW plain not {exclusions}")) == [1000, 1001]


def test_sorting_makes_a_new_set(catalogue):
    results = catalogue.search("TW atlas or alaska")
    assert numbers(results.sort("author", "-title")) == [30, 29, 27]
    assert numbers(results) == [27, 29, 30]
    assert numbers(catalogue.search("TW atlas", sort="-TI")) == [30, 29]
    assert numbers(catalogue.search(cql="atlas sortBy dc.title/sort.descending")) == [30, 29]


def test_a_scan_goes_on_from_a_term_and_searches_for_one(catalogue):
    first = catalogue.scan("TW al", count=2)
    assert [(each.term, each.count) for each in first] == [("alaska", 1), ("atlas", 2)]
    assert catalogue.scan(first[0], count=1, position=0) == first[1:]
    assert numbers(catalogue.search(first[1])) == [29, 30]
    assert catalogue.scan(pqf="@attr 1=4 al", count=2) == first


def test_failures_have_types(served, catalogue):
    with pytest.raises(amicus.Unsupported) as caught:
        catalogue.search("ISBN 1")
    assert (caught.value.code, caught.value.addinfo) == (114, "7")
    assert str(pickle.loads(pickle.dumps(caught.value))) == "[114] unsupported use attribute: 7"
    with pytest.raises(amicus.QuerySyntaxError) as fault:
        catalogue.search("TW a and (b")
    assert fault.value.pointer() == "TW a and (b\n         ^"
    with pytest.raises(amicus.Unsupported, match="apm:"):
        catalogue.saved_queries()
    catalogue.databases = "Absent"
    with pytest.raises(amicus.DatabaseUnavailable):
        catalogue.search("a")
    with pytest.raises(amicus.AccessDenied):
        amicus.connect(served.address, user="ada", password="wrong")
    for scheme in ("", "apm:"):
        with pytest.raises(amicus.ConnectionFailed, match="refused"):
            amicus.connect(f"{scheme}127.0.0.1:{free_port()}")
    with pytest.raises(amicus.ConnectionFailed, match="port for AMICUS clients"):
        amicus.connect(f"apm:{served.address}")
    catalogue.close()
    with pytest.raises(amicus.ConnectionFailed, match="closed"):
        catalogue.search("a")


@pytest.mark.parametrize("bad", [{"address": "a b"}, {"syntax": "sutrs"}, {"charset": "nope"}])
def test_a_bad_argument_is_a_value_error(served, bad):
    with pytest.raises(ValueError, match=next(iter(bad)) + "|nope"):
        amicus.connect(**{"address": served.address} | bad)


def test_a_silent_server_times_out():
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(amicus.TimedOut):
        amicus.connect(f"127.0.0.1:{silent.getsockname()[1]}", timeout=0.05)


def test_a_record_that_cannot_be_had_is_never_skipped_in_silence(catalogue, monkeypatch):
    good = RetrievedRecord("Default", Syntax.MARC21, record("001 7"))
    stub_records(
        monkeypatch, Diagnostic(1028), good, RetrievedRecord("Default", Syntax.SUTRS, b"text")
    )
    results, missed = catalogue.search("TW atlas or alaska"), {}
    with pytest.raises(amicus.RecordUnavailable, match="deleted"):
        list(results)
    assert numbers(results.available(missed.__setitem__)) == [7]
    assert [(at, each.code) for at, each in missed.items()] == [(0, 1028), (2, 14)]


@pytest.mark.parametrize(
    ("sent_in", "named", "title"),
    [("marc-8", None, "Rêver à Łódź"), ("marc-8", None, "Война"), ("cp1251", "cp1251", "Мир")],
)
def test_other_character_sets_are_decoded(served, monkeypatch, sent_in, named, title):
    data = to_iso2709(record("001 1", f"245 10 $a{title}"), Flavour.MARC21, sent_in)
    stub_records(monkeypatch, RetrievedRecord("Default", Syntax.MARC21, data))
    with amicus.connect(served.address, charset=named) as catalogue:
        found = catalogue.search("TW alaska")[0]
    assert unicodedata.normalize("NFC", found.title) == title
    assert pymarc.Record(found.as_marc()).title == found.title


def test_a_record_too_long_for_iso_2709_still_comes(served, catalogue):
    served.backend.books.append(Book("31", "Vast", padding=120_000))
    assert len(catalogue.search("TW vast")[0].get_fields("500")) == 14


@pytest.mark.parametrize(
    ("software", "diagnostic", "is_retried"),
    [
        ("amicus", Diagnostic(238, "trop longue"), True),
        ("amicus", Diagnostic(238, Syntax.UNIMARC.value), False),
        ("amicus", Diagnostic(238), False),
        ("amicus", Diagnostic(14, "ask for XML"), False),
        ("Zebra", Diagnostic(238, "ask for XML"), False),
    ],
)
def test_a_retry_as_xml_is_decided_by_the_code_and_the_server(
    served, monkeypatch, software, diagnostic, is_retried
):
    original = MemorySession.present

    async def present(self, name, start, count, form):
        if form.syntax == Syntax.XML:
            return await original(self, name, start, count, form)
        return [diagnostic]

    monkeypatch.setattr(MemorySession, "present", present)
    monkeypatch.setattr(init, "implementation_fields", lambda: {"implementationName": software})
    with amicus.connect(served.address) as catalogue:
        errors = {}
        found = numbers(catalogue.search("TW alaska").available(errors.__setitem__))
    codes = [error.code for error in errors.values()]
    assert (found, codes) == (([27], []) if is_retried else ([], [diagnostic.code]))


def test_a_refused_retry_as_xml_leaves_the_records_own_diagnostic(catalogue, monkeypatch):
    async def present(self, name, start, count, form):
        if form.syntax == Syntax.XML:
            raise DiagnosticError(239)
        return [Diagnostic(238, "only as SUTRS")]

    monkeypatch.setattr(MemorySession, "present", present)
    with pytest.raises(amicus.RecordUnavailable, match="only as SUTRS"):
        catalogue.search("TW alaska")[0]


def test_a_connection_keeps_its_own_log_on_a_plain_server(catalogue):
    for n in range(1000, 1027):
        catalogue.search(f"TW {n}")
    latest, *earlier = catalogue.search_log()
    assert (latest.text, latest.hits, len(earlier)) == ("TW 1026", 1, 24)
    assert [catalogue.delete_logged_search(latest.id) for _ in range(2)] == [True, False]
    assert catalogue.delete_logged_search(None) and not catalogue.search_log()


def test_misuse_of_a_connection_is_a_value_error(served, catalogue):
    results = catalogue.search("TW alaska")
    with pytest.raises(ValueError, match="at least one key"):
        results.sort()
    with pytest.raises(ValueError, match="at least one database"):
        catalogue.databases = []
    with pytest.raises(ValueError, match="timeout"):
        amicus.connect(served.address, timeout=0)
    with amicus.connect(served.address) as other, pytest.raises(ValueError, match="another"):
        other.save_set("theirs", results)


def test_it_works_inside_an_event_loop_and_from_threads(catalogue):
    async def notebook_cell():
        return numbers(catalogue.search("TW alaska"))

    assert asyncio.run(notebook_cell()) == [27]
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda n: numbers(catalogue.search(f"TW {n}")), range(1000, 1040))
    assert list(found) == [[n] for n in range(1000, 1040)]


def test_a_dropped_connection_object_closes_its_session(served):
    amicus.connect(served.address)
    wait_until(lambda: served.backend.sessions[0].closed)


def test_it_works_on_yaz_ztest(tmp_path, monkeypatch):
    (tmp_path / "dummy-words").write_text("ALPHA:3\nBETA:2\nGAMMA:1\n")
    monkeypatch.chdir(tmp_path)
    with running_ztest() as port, amicus.connect(f"tcp:127.0.0.1:{port}/Default") as catalogue:
        results = catalogue.search("TW 24")
        assert len(list(results)) == len(list(results.sort("title"))) == 24
        assert results[0].title == "How to program a computer"
        assert [each.term for each in catalogue.scan("TW beta", count=2)] == ["BETA", "GAMMA"]


def test_it_works_on_zebra(tmp_path):
    titles = ["Water wells", "Water", "Eau à Montréal", "Alaska water"]
    source = tmp_path / "books.mrc"
    source.write_bytes(b"".join(Book(str(n), title).stored for n, title in enumerate(titles)))
    with (
        running_zebra(tmp_path / "zebra", source) as port,
        amicus.connect(f"127.0.0.1:{port}/Default") as catalogue,
    ):
        results = catalogue.search("TW water")
        assert numbers(results.sort("title")) == [3, 1, 0]
        assert numbers(results) == [0, 1, 3]
        assert numbers(catalogue.search("s1 not TW wells")) == [1, 3]
        assert catalogue.search(cql="dc.title = eau")[0].title == "Eau à Montréal"
        headings = catalogue.scan("TI water", count=2)
        assert [numbers(catalogue.search(each)) for each in headings] == [[1], [0]]
        assert numbers(catalogue.search("TX water")) == [1]
        assert catalogue.search(headings[0]).query == 'TX "water"'
        with pytest.raises(amicus.Unsupported):
            catalogue.search(pqf="@attr 1=9999 x")
