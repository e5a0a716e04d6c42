import random
import shutil
from contextlib import closing
from datetime import UTC, datetime

import pytest
from sqlalchemy import func, select

from common.catalogue import history
from common.catalogue.history import record_publication
from common.catalogue.reader import CatalogueReader, read_membership
from common.catalogue.sql.schema import publications
from common.catalogue.sql.statements import SqlStatement
from common.catalogue.write import journal
from common.semantics.privacy import PRIVACY_TABLE
from tests.support.admin import Library, book
from tests.support.needs import ROOT
from tests.support.oai import Harvester
from tests.support.postgres import data_directory
from tests.support.records import HOLDINGS, record

SUPPRESSED = "942 __ $n1"


class Clock:
    now = 0.0

    def set(self, text):
        self.now = datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()

    def __str__(self):
        return datetime.fromtimestamp(self.now, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    made = Clock()
    made.set("2030-01-01")
    monkeypatch.setattr(history, "time", lambda: made.now)
    return made


@pytest.fixture
def library(tmp_path):
    return Library(tmp_path)


def publication_count(library):
    with closing(CatalogueReader(library.data_dir)) as catalogue:
        count = SqlStatement("", lambda _: select(func.count()).select_from(publications))
        return catalogue.connection.fetch_value(count)


def test_from_and_until_include_their_own_day_or_second(library, clock):
    for number, time in enumerate(["01T23:59:59", "02T00:00:00", "02T23:59:59", "03T00:00:00"], 1):
        clock.set(f"2030-01-{time}")
        library.load(book(number))
    numbers = Harvester(library, page=1).numbers
    assert numbers("2030-01-02") == "2 3 4"
    assert numbers(until="2030-01-02") == "1 2 3"
    assert numbers("2030-01-02", until="2030-01-02") == "2 3"
    assert numbers("2030-01-02T00:00:01Z") == "3 4"
    assert numbers("2030-01-02T00:00:00Z", until="2030-01-02T00:00:00Z") == "2"
    assert numbers("2030-01-02T00:00:01Z", until="2030-01-02T23:59:58Z") == ""


def test_a_datestamp_moves_with_the_record_or_its_holdings_and_with_nothing_else(library, clock):
    library.load(book(1), book(2), book(3))
    clock.set("2030-01-02")
    library.load(book(1), book(2, "Fire"), record("001 h", "004 3", "852 __ $bA", leader=HOLDINGS))
    library.load(book(1, "Air"), flags=("--database", "Other"))
    library.load(book(1, "Earth"), flags=("--dry-run",))
    library.run("reindex")
    assert Harvester(library).numbers("2030-01-02") == "2 3"


def test_a_deletion_lasts_until_the_record_returns(library, clock):
    library.load(book(1), book(2))
    clock.set("2030-01-02")
    library.run("delete", 1)
    assert Harvester(library).numbers("2030-01-02") == "-1"
    assert Harvester(library).numbers(until="2030-01-01") == "2"
    library.load(book(1))
    assert Harvester(library).numbers() == "2 1"


def test_two_agencies_records_with_one_number_have_their_own_histories(library):
    library.load(book(1, "Air", "003 A"), book(1, "Fire", "003 B"))
    library.load(record("001 1", "003 A", leader="00000dam a2200000 a 4500"))
    prefix = "oai:amicus.invalid:default:"
    assert Harvester(library).numbers() == f"{prefix}B/1 -{prefix}A/1"
    found = Harvester(library).ask("GetRecord", identifier=f"{prefix}A/1", metadataPrefix="marc21")
    assert found.numbers == [f"-{prefix}A/1"]


def test_the_public_learns_only_of_records_that_it_could_once_see(library):
    library.load(book(1), book(2, "Air", SUPPRESSED), book(3, "Air", SUPPRESSED))
    library.load(book(1, "Water", SUPPRESSED))
    library.run("delete", 3)
    public, staff = Harvester(library), Harvester(library, staff=True)
    assert (public.numbers(), staff.numbers()) == ("-1", "2 1 -3")
    assert [public.get(number).error for number in (2, 3)] == ["idDoesNotExist"] * 2


def test_staff_only_text_goes_only_to_staff(library):
    library.load(book(1, "Water", "541 0_ $aDonor", "583 0_ $aAppraised", "561 0_ $aDonor"))
    for staff in (True, False):
        harvester = Harvester(library, staff=staff)
        for response in (harvester.get(1), *harvester.pages()):
            assert (response.numbers, b"Donor" in response.body) == (["1"], staff)


def test_a_new_privacy_table_moves_every_datestamp(library, clock):
    library.load(book(1), book(2, "Air", SUPPRESSED), book(3))
    library.run("delete", 3)
    clock.set("2030-01-02")
    table = library.data_dir.semantics / PRIVACY_TABLE
    table.parent.mkdir(exist_ok=True)
    table.write_text("label,flavours,records,tags,when,hide\n")
    library.run("reindex")
    assert Harvester(library).numbers("2030-01-02") == "1 2 -3"


@pytest.mark.parametrize("fixture", ["0001.backup", "0002-tantivy.tar.gz"])
def test_a_catalogue_with_no_history_is_dated_from_its_upgrade(library, fixture, monkeypatch):
    monkeypatch.undo()
    today, path = datetime.now(UTC).date().isoformat(), ROOT / "tests" / "formats" / fixture
    if path.suffix == ".backup":
        library.run("restore", path)
    else:
        shutil.unpack_archive(path, library.data, filter="data")
    library.check()
    assert Harvester(library).numbers(today) == "roy cao hugo"


def test_an_old_item_that_the_public_newly_sees_is_dated_from_then(library, clock):
    library.load(book(1))
    library.load(book(2))
    clock.set("2030-01-02")
    with closing(CatalogueReader(library.data_dir)) as catalogue:
        after = read_membership(catalogue.connection, 1)
        before = after._replace(public=after.public[1:])
        history.record_publication(catalogue.connection, 1, before, after, restamp=False)
    assert Harvester(library).numbers("2030-01-02") == "1 2"


def test_changes_during_a_harvest_come_at_its_end(library):
    library.load(*map(book, range(1, 6)))
    harvester = Harvester(library, page=3)
    first = harvester.ask("ListIdentifiers", metadataPrefix="marc21")
    library.load(book(1, "Air"))
    library.run("delete", 2, 4)
    second = harvester.ask("ListIdentifiers", resumptionToken=first.token)
    third = harvester.ask("ListIdentifiers", resumptionToken=second.token)
    assert first.numbers + second.numbers + third.numbers == ["1", "2", "3", "5", "1", "-2", "-4"]


def test_a_harvest_between_the_stamp_and_the_commit_misses_nothing(library, clock, monkeypatch):
    library.load(book(1))
    seen, stamp = [], record_publication

    def stamp_then_harvest(*args):
        stamp(*args)
        clock.set("2030-01-01T00:00:05")
        seen.append(Harvester(library).get(1).text("//marc:datafield"))

    monkeypatch.setattr(journal, "record_publication", stamp_then_harvest)
    library.load(book(1, "Air"))
    assert seen == ["Water"]
    assert Harvester(library).numbers("2030-01-01T00:00:05Z") == "1"


def test_a_clock_that_is_put_back_does_not_date_a_change_before_an_earlier_one(library, clock):
    library.load(book(1))
    clock.set("2029-01-01")
    library.load(book(2))
    assert Harvester(library).numbers("2030-01-01") == "1 2"


def test_publications_that_date_nothing_are_not_kept(library, clock):
    library.load(book(1), book(2))
    for edition in range(4):
        clock.now += 1
        library.load(book(2, f"Edition {edition}"))
        library.run("delete", 2)
    assert publication_count(library) == 2
    assert Harvester(library).get(1).text("//o:datestamp") == "2030-01-01T00:00:00Z"


def test_a_restored_backup_has_the_same_history(library, clock, tmp_path):
    library.load(book(1), book(2), book(3))
    clock.set("2030-01-02")
    library.run("delete", 2)
    library.run("backup", tmp_path / "backup")
    clock.set("2030-01-03")
    restored = Library(tmp_path, "restored")
    restored.run("restore", tmp_path / "backup")
    assert Harvester(restored).pages()[0].body == Harvester(library).pages()[0].body


@pytest.mark.parametrize("store", ["sqlite", "postgres"])
def test_incremental_harvests_keep_a_true_copy_through_any_changes(library, clock, store, request):
    if store == "postgres":
        data_directory(library.data, request.getfixturevalue("postgres").new_database())
    chance, since = random.Random(15), None
    titles, copies = {True: {}, False: {}}, {True: {}, False: {}}
    for step in range(14):
        records = []
        for number in map(str, chance.sample(range(6), 3)):
            change = chance.choice(["edit", "note", "suppress", "delete"] if step else ["edit"])
            more = {"note": ["561 0_ $aDonor"], "suppress": [SUPPRESSED]}.get(change, [])
            stored = book(number, f"Step {step}", *more)
            records.append(stored[:5] + b"d" + stored[6:] if change == "delete" else stored)
            for staff, known in titles.items():
                known[number] = f"Step {step}"
                if change == "delete" or (change == "suppress" and not staff):
                    del known[number]
        library.load(*records)
        clock.now += chance.choice([0, 1, 100])
        for staff, copy in copies.items():
            harvester = Harvester(library, staff=staff, page=2)
            for page in harvester.pages(**({"from": since} if since else {})):
                for number in page.numbers:
                    copy.pop(number.lstrip("-"), None)
                live = [number for number in page.numbers if number[0] != "-"]
                copy.update(zip(live, page.all("//*[@tag=245]/*/text()"), strict=True))
            for number, title in copy.items():
                assert harvester.get(number).text("//*[@tag=245]") == title
        since = str(clock)
        assert copies == titles
