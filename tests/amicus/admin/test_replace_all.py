"""`load --replace-all`: the database becomes the export, or stays exactly as it was."""

import gzip
import random

import pytest

from amicus.admin import load
from common.catalogue.write.writer import open_reader
from common.marc.marcxml import to_marcxml
from common.marc.mrk import to_mrk
from tests.support.admin import Library, book
from tests.support.postgres import data_directory
from tests.support.records import AUTHORITY, HOLDINGS, record


def holdings_of(number):
    return record(f"001 h{number}", f"004 {number}", "852 __ $aQMM", leader=HOLDINGS)


def export(*numbers):
    return [each for n in numbers for each in (book(n), holdings_of(n))]


EVERYTHING = export(*range(20))


@pytest.fixture
def library(library):
    library.load(*EVERYTHING)
    return library


def replace_all(library, *records, flags=(), exits=0):
    return library.load(*records, flags=["--replace-all", *flags], exits=exits)


def test_the_database_becomes_the_export_holdings_and_all(library):
    records = [book(1), *export(*range(2, 20)), book("new")]
    report = replace_all(library, *records)
    assert "bibliographic: 1 removed" in report and "holdings: 2 removed" in report
    assert sorted(library.records()) == sorted(records)
    assert "removed" not in replace_all(library, *records)
    library.check()


def test_postgresql_does_the_same(tmp_path, postgres):
    library = Library(tmp_path, "shared")
    data_directory(library.data, postgres.new_database())
    library.load(*EVERYTHING)
    test_the_database_becomes_the_export_holdings_and_all(library)


@pytest.mark.parametrize(
    ("records", "cause"),
    [
        (export(*range(3, 20)), "3 of the 20 bibliographic records"),
        ([book(n) for n in range(20)], "20 of the 20 holdings records"),
        ([b"".join(EVERYTHING)[:-20]], "cut short"),
        ([gzip.compress(b"".join(EVERYTHING))[:-4]], "cut short"),
    ],
    ids=["records", "holdings", "marc", "gzip"],
)
def test_a_doubtful_export_changes_nothing_until_it_is_forced(library, monkeypatch, records, cause):
    monkeypatch.setattr(load, "BATCH_SIZE", 5)
    monkeypatch.setattr(load, "MAX_CHANGES_PER_COMMIT", 1)
    files = library.file(*(book(f"new{n}") for n in range(9))), library.file(*records)
    refusal = library.run("load", *files, "--replace-all", exits=2).output
    assert cause in refusal and "--force" in refusal
    assert library.records() == EVERYTHING
    library.run("load", *files, "--replace-all", "--force", exits=cause == "cut short")
    assert "new0" in library.fields("001")
    library.check()


def test_text_that_ends_within_a_line_is_refused_unless_its_last_record_is_as_before(library):
    text = b"\n".join(map(to_mrk, EVERYTHING)).rstrip()
    assert "may be cut short" in replace_all(library, text[:-1], exits=2)
    assert "20 unchanged" in replace_all(library, text)


def test_a_rejected_record_keeps_its_old_copy_while_others_go(library):
    records = [to_marcxml(each) for each in export(*range(1, 20))]
    records[4] = records[4].replace(b"</datafield>", b"</broken>")
    report = replace_all(library, b"<collection>", *records, b"</collection>", exits=1)
    assert "bibliographic: 1 kept" in report
    assert library.records() == export(*range(1, 20))


def test_a_damaged_record_of_iso_2709_is_known_by_what_is_left_of_it(library):
    records = export(*range(1, 20))
    records[4] = records[4][:-6] + b"\x1e\x1e\x1e\x1d"
    assert "1 removed" in replace_all(library, *records, exits=1)
    assert library.records() == export(*range(1, 20))


def test_nothing_goes_while_a_reject_could_be_any_record(library):
    damaged = b"00099nam a2200000 a 4500 not a record at all\x1d"
    records = [book(1), damaged, holdings_of(1), *export(*range(2, 20)), book("new")]
    assert "Nothing was removed" in replace_all(library, *records, exits=1)
    assert library.records() == [*EVERYTHING, book("new")]
    assert "may be among" in replace_all(library, *records, flags=["--force"], exits=1)
    assert book(0) not in library.records()


def test_authorities_are_replaced_only_by_an_export_that_has_some(library):
    names = [record(f"001 {n}", f"100 1_ $aName {n}", leader=AUTHORITY) for n in range(10)]
    library.load(*names)
    replace_all(library, *EVERYTHING, flags=["--force"])
    assert library.records("Default-authorities") == names
    replace_all(library, *EVERYTHING, *names[1:])
    assert library.records("Default-authorities") == names[1:]


def test_a_dry_run_from_standard_input_predicts_the_removals(library):
    arguments = "load", "-", "--replace-all", "--dry-run"
    assert "2 removed" in library.run(*arguments, input=b"".join(export(*range(18)))).output
    assert library.records() == EVERYTHING


def test_no_force_empties_a_database_for_an_empty_file(library):
    assert "nothing was loaded" in replace_all(library, b"", flags=["--force"], exits=2)
    assert "only with --replace-all" in library.load(book(1), flags=["--force"], exits=2)
    assert library.records() == EVERYTHING


def random_export(chance):
    """Records whose 001s, keys and agencies overlap, and holdings that name them."""
    records = []
    for key in chance.sample(range(1, 7), 4):
        agency = chance.sample(["003 AAA", "003 BBB"], chance.randrange(2))
        records.append(book(chance.randrange(1, 5), f"Work {key}", *agency, f"999 __ $c{key}"))
    for number in chance.sample("abcde", 4):
        agency = chance.sample(["003 AAA", "003 BBB"], chance.randrange(2))
        parents = [f"004 {n}" for n in chance.sample(range(1, 7), chance.randrange(1, 3))]
        records.append(record(f"001 {number}", *agency, *parents, "852 __ $aQMM", leader=HOLDINGS))
    chance.shuffle(records)
    return records


def attachments(library, database):
    with open_reader(library.data_dir) as catalogue:
        items = catalogue.iter_items(catalogue.members()[database])
        return {item.record: sorted(item.holdings) for item in items}


@pytest.mark.parametrize("batch_size", [2, 100])
def test_any_replacement_gives_what_a_first_load_would(tmp_path, monkeypatch, batch_size):
    monkeypatch.setattr(load, "BATCH_SIZE", batch_size)
    library, chance = Library(tmp_path, "random"), random.Random(batch_size)
    flags = ["--id-field", "999c", "--fulltext", "tantivy"]
    for night in range(8):
        records = random_export(chance)
        replace_all(library, *records, flags=[*flags, "--force"])
        library.load(*records, flags=[*flags, "--database", f"Fresh{night}"])
        assert attachments(library, "Default") == attachments(library, f"Fresh{night}")
        assert set(library.records()) == set(records)
    library.check()


def test_an_export_of_nothing_but_skipped_records_is_refused(library):
    content = b'{"leader": "00000nam a2200000 a 4500", "fields": [{"001": "1"}]}'
    entry = b'{"state": "OLD", "parsedRecord": {"content": %b}}' % content
    assert "changed nothing" in replace_all(library, entry, exits=2)
    assert library.records() == EVERYTHING
