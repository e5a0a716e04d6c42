"""One identity several times in a load, and what the report says of it."""

import random
import re

import pytest
from click.testing import CliRunner

from amicus.admin import load
from amicus.cli import main
from tests.support.admin import book
from tests.support.records import HOLDINGS, record

DELETED = "00000dam a2200000 a 4500"


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(load, "BATCH_SIZE", 2)


def holdings_record(number, parent, library):
    return record(f"001 {number}", f"004 {parent}", f"852 __ $a{library}", leader=HOLDINGS)


def counts(report):
    return re.findall(r"^  Default.*", report, re.M)


def test_a_file_that_repeats_a_record_far_apart_changes_nothing_the_second_time(library):
    air, earth, fire = (book(1, "One", f"500 __ $a{note}") for note in ("Air", "Earth", "Fire"))
    records = [air, book(2), earth, book(3), fire, book(4)]
    assert "4 added, 2 repeated" in library.load(*records)
    before = library.records()
    assert "bibliographic: 4 unchanged, 2 repeated" in library.load(*records)
    assert library.records() == before
    assert (library.find("fire"), library.find("@or air earth")) == ("1", "")
    assert "1 replaced" in library.load(book(1, "Ice"))
    library.check()


@pytest.mark.parametrize("between", [[], [book(3), book(4)]])
def test_repeated_holdings_leave_their_record_in_its_place(library, between):
    records = [holdings_record("h", 1, "QMM"), *between, holdings_record("h", 1, "OONL")]
    library.load(book(1), *records, book(2))
    library.load(book(2, "Last"))
    before = library.records()
    library.load(*records)
    assert library.records() == before
    assert (library.find("@attr 1=1044 oonl"), library.find("@attr 1=1044 qmm")) == ("1", "")
    library.check()


def test_any_changes_leave_the_last_of_each_and_a_dry_run_predicts_the_report(library):
    chance, books, holdings = random.Random(4), {}, {}
    for _ in range(12):
        records = []
        for _ in range(10):
            number, word = chance.choice("123"), chance.choice(["air", "fire"])
            if (kind := chance.random()) < 0.15:
                records.append(record(f"001 {number}", leader=DELETED))
                books.pop(number, None)
            elif kind < 0.4:
                holdings[word] = holdings_record(word, number, word)
                records.append(holdings[word])
            else:
                books[number] = book(number, word)
                records.append(books[number])
        path = library.file(*records)
        predicted = CliRunner().invoke(
            main, ["load", str(path), "--dry-run", "--data", str(library.data)]
        )
        done = library.run("load", path, "--fulltext", "tantivy", exits=predicted.exit_code)
        assert counts(done.output) == counts(predicted.output)
        assert predicted.exit_code == ("dropped" in done.output)
        outcomes = re.findall(r"[:,] (-?\d+) (?!holdings)", "\n".join(counts(done.output)))
        assert sum(map(abs, map(int, outcomes))) == len(records)
        assert sorted(library.records()) == sorted([*books.values(), *holdings.values()])
        library.check()


def test_a_dry_run_knows_which_deletions_would_find_a_record(library):
    library.load(book(1))
    gone = [record(f"001 {number}", leader=DELETED) for number in (1, 1, 2, 9)]
    report = library.load(book(2), *gone, flags=["--dry-run"])
    assert "1 added, 2 deleted, 2 not there to delete" in report
    assert library.records() == [book(1)]
