import gzip
import subprocess

import pytest

from amicus.admin import load
from common.marc.stored import fields_of
from tests.support.admin import Library, book
from tests.support.fleet import COMMAND
from tests.support.reading import recoded
from tests.support.records import AUTHORITY, HOLDINGS, record

DELETED = "00000dam a2200000 a 4500"
DAMAGED = b"00099nam a2200000 a 4500 not a record at all\x1d"


def holdings_record(number, parent, library="OONL", leader=HOLDINGS):
    return record(f"001 {number}", f"004 {parent}", f"852 __ $a{library}", leader=leader)


def test_a_record_is_exported_with_the_bytes_it_was_loaded_with(library):
    records = [book(1, "E\u0301le\u0301na", "500 __ $a spaced  "), book(2, "Éléna 中国")]
    assert "2 added" in library.load(*records)
    assert library.records() == records


def test_loading_the_same_file_twice_changes_nothing(library):
    records = [
        book(1),
        record("245 00 $aNo number"),
        book(2),
        book(1, "Water", "500 __ $aLater"),
        holdings_record("h", 2),
    ]
    library.load(*records)
    before = library.records()
    report = library.load(*records)
    assert "added" not in report
    assert "replaced" not in report
    assert library.records() == before
    assert len(before) == 4


def test_a_record_replaces_the_one_with_its_identity_in_every_index(library):
    library.load(book(1, "Water", "100 1_ $aOld, Author"), book(2, "Water"))
    assert "1 replaced" in library.load(book(" 1 ", "Fire", "100 1_ $aNew, Author"))
    assert library.find("@attr 1=4 water") == "2"
    assert library.find('@attr 1=1003 @attr 6=3 "old author"') == ""
    assert library.find('@and @attr 1=4 fire @attr 1=1003 @attr 6=3 "new author"') == " 1 "
    library.check()


def test_two_agencies_records_with_one_number_both_stand(library):
    library.load(book(1, "Water", "003 DLC"), book(1, "Fire", "003 CaOONL"))
    assert library.fields("003") == ["DLC", "CaOONL"]
    assert "several agencies" in library.run("delete", 1, exits=2).output
    library.run("delete", 1, "--agency", "DLC")
    assert library.fields("003") == ["CaOONL"]


def test_unrelated_records_with_one_number_in_two_databases_both_stand(library):
    library.load(book(1, "Water"), flags=["--database", "North"])
    library.load(book(1, "Fire"), flags=["--database", "South"])
    assert library.records("north") == [book(1, "Water")]
    assert library.find("@attr 1=12 1", "North South") == "1 1"


def test_a_record_marked_deleted_removes_the_stored_one_even_without_its_003(library):
    library.load(book(1, "Water", "003 DLC"), book(2))
    report = library.load(record("001 1", leader=DELETED), record("001 9", leader=DELETED))
    assert "1 deleted, 1 not there to delete" in report
    assert library.find("@attr 1=4 water") == "2"
    library.check()


def test_changes_to_one_record_in_one_file_apply_in_order(library):
    library.load(book(1), record("001 1", leader=DELETED), book(2), book(1, "Back"))
    assert library.records() == [book(2), book(1, "Back")]
    library.check()


def test_delete_says_which_numbers_were_not_there(library):
    library.load(book(1), book(2), book(3))
    result = library.run("delete", 1, "--from", "-", input="\ufeff2\r\n\r\nnone\r\n", exits=1)
    assert "none: not there to delete" in result.stderr
    assert library.fields("001") == ["3"]


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
@pytest.mark.parametrize("together", [True, False])
def test_holdings_attach_whichever_comes_first(library, order, together):
    records = [(book(1), holdings_record("h1", 1))[at] for at in order]
    for some in [records] if together else [[each] for each in records]:
        library.load(*some)
    assert library.find("@attr 1=1044 oonl") == "1"
    assert library.records() == [book(1), holdings_record("h1", 1)]
    library.check()


def test_holdings_outlast_a_replaced_record_and_can_move_or_go(library):
    library.load(book(1), book(2), holdings_record("h1", 1), holdings_record("h2", 1, "QMM"))
    library.load(book(1, "Fire"))
    assert library.find("@and @attr 1=4 fire @attr 1=1044 qmm") == "1"
    library.load(holdings_record("h2", 2, "QMM"))
    assert library.find("@attr 1=1044 qmm") == "2"
    library.run("delete", "--holdings", "h1")
    assert library.find("@attr 1=1044 oonl") == ""
    library.check()


def test_holdings_with_no_record_are_kept_and_exported(library):
    assert "1 holdings have no record" in library.load(book(1), holdings_record("h1", "missing"))
    assert library.records() == [holdings_record("h1", "missing"), book(1)]


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
@pytest.mark.parametrize(
    ("other", "naming"),
    [
        ("035 __ $a(Sirsi) a7", ["001 h", "004 (Sirsi)a7"]),
        ("035 __ $a(Sirsi)a7", ["001 h", "003 Sirsi", "004 a7"]),
        ("901 __ $aa7", ["001 a7"]),
    ],
)
def test_holdings_attach_by_a_records_other_number(library, tmp_path, order, other, naming):
    records = [book(1, "Water", other), record(*naming, "852 __ $aQMM", leader=HOLDINGS)]
    reports = [library.load(records[at]) for at in order]
    assert "no record" not in reports[-1]
    assert "holdings: 1 unchanged" in library.load(records[1])
    assert library.find("@attr 1=1044 qmm") == "1"
    assert library.records() == records
    library.check()


def test_holdings_attach_to_a_record_that_has_only_another_number(library):
    library.load(holdings_record("h", "a7"), record("245 00 $aWater", "901 __ $aa7"))
    assert library.records()[1] == holdings_record("h", "a7")


def test_an_export_that_cannot_be_written_says_so(library):
    library.load(book(1))
    with open("/dev/full", "wb") as full:  # noqa: PTH123
        command = [*COMMAND, "export", "--data", library.data]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 2
    assert done.stderr.startswith("Error: cannot write the export")


def test_holdings_do_not_attach_by_a_number_that_is_shared_bare_or_another_agencys(library):
    shared, foreign = "035 __ $ax1", "035 __ $a(OCoLC)7"
    records = [book(1, "Air", shared, "035 __ $a7"), book(2, "Fire", shared, foreign)]
    assert "2 holdings have no record" in library.load(
        *records, holdings_record("a", "x1"), holdings_record("b", 7)
    )


def test_holdings_whose_own_number_is_by_chance_the_last_records_follow_their_004(library):
    library.load(book(1), book(2), holdings_record(1, 2, "OONL"), holdings_record(2, 1, "QMM"))
    assert library.find("@attr 1=1044 qmm") == "1"


def test_the_stub_of_a_record_deleted_in_aleph_deletes_it_though_it_has_no_003(library):
    library.load(book("000000001", "Water", "003 BE-GnUNI"))
    stub = b"000000001 LDR   L 00000nam^^22^^^^^^a^4500\n000000001 DEL   L $$aY\n"
    assert "1 deleted" in library.load(stub)
    assert "1 not there to delete" in library.load(stub)
    assert library.find("water") == ""


@pytest.mark.parametrize("charset", ["utf-16", "utf-16-be", "utf-32"])
def test_delete_reads_a_list_as_windows_saves_it(library, charset):
    library.load(book("ocm1"), book("é2"), book(3))
    library.run("delete", "--from", library.file("ocm1\r\né2\r\n".encode(charset)))
    assert library.fields("001") == ["3"]


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
@pytest.mark.parametrize(("commits", "exits", "left"), [(True, 1, "1 2"), (False, 2, "1")])
def test_a_load_that_fails_says_whether_some_is_in(
    library, monkeypatch, failure, commits, exits, left
):
    library.load(book(1))
    read = load.parse_batch

    def failing(raw_records, *arguments):
        if raw_records[0].number == 3:
            raise failure
        return read(raw_records, *arguments)

    monkeypatch.setattr(load, "parse_batch", failing)
    monkeypatch.setattr(load, "BATCH_SIZE", 1)
    monkeypatch.setattr(load, "MIN_CHANGES_PER_COMMIT", 1 if commits else 9)
    assert ("part-way" in library.load(book(2), book(3), book(4), exits=exits)) == commits
    assert library.find("water") == left


def test_a_files_name_cannot_control_the_terminal(library, tmp_path):
    path = tmp_path / "a\x1b]0;x\x07\n.mrc"
    missing = library.run("load", path, exits=2).output
    path.write_bytes(DAMAGED)
    for output in (missing, library.run("load", path, exits=2).output):
        assert "a\ufffd]0;x\ufffd\ufffd.mrc" in output


def test_holdings_with_no_004_belong_to_the_record_before_them(library):
    loose = record("852 __ $aQMM", leader=HOLDINGS)
    library.load(book(1), loose, book(2), book(3), loose)
    assert library.find("@attr 1=1044 qmm") == "1 3"


def test_holdings_that_carry_their_records_001_all_attach_to_it(library, tmp_path):
    records = [
        book(7),
        holdings_record(7, "LIAS1", "QMM"),
        holdings_record(7, "LIAS1", "OONL"),
        book(8),
    ]
    library.load(*records)
    assert "added" not in library.load(*records)
    assert library.find("@and @attr 1=1044 qmm @attr 1=1044 oonl") == "7"
    assert library.records() == records


def test_holdings_are_not_taken_for_those_of_another_files_record(library):
    loose = record("852 __ $aQMM", leader=HOLDINGS)
    library.run("load", library.file(book(1)), library.file(loose))
    assert library.find("@attr 1=1044 qmm") == ""


def test_authority_records_go_beside_a_bibliographic_database(library):
    twain = record("001 a1", "100 1_ $aTwain, Mark", leader=AUTHORITY)
    assert "Default-authorities, authority: 1 added" in library.load(book(1), twain)
    assert library.records("Default-authorities") == [twain]
    refused = library.load(book(2), flags=["--database", "Default-authorities"], exits=2)
    assert "--database" in refused


def test_a_damaged_record_is_kept_with_its_cause_and_its_neighbours_load(library):
    report = library.load(book(1), DAMAGED, book(2), exits=1)
    assert library.fields("001") == ["1", "2"]
    [causes] = library.data_dir.rejects.glob("*.txt")
    assert str(causes) in report
    assert f"record 2 at byte {len(book(1))}: " in causes.read_text()
    assert causes.with_suffix(".dat").read_bytes() == DAMAGED


@pytest.mark.parametrize("contents", [b"", b"Dear colleague,\n", DAMAGED])
def test_a_file_with_no_record_does_nothing(library, contents):
    assert "nothing was loaded" in library.load(contents, exits=2)
    assert "no database" in library.run("export", exits=2).output


def test_a_missing_file_stops_the_load_before_it_starts(library):
    result = library.run("load", library.file(book(1)), "nowhere.mrc", exits=2)
    assert result.output == "Error: cannot read nowhere.mrc: no such file\n"
    assert not library.data.exists()


@pytest.mark.parametrize("name", ["ANY", "ir-explain-1", "a b", "a+b", "", "x" * 65])
def test_a_name_that_no_client_could_search_is_refused(library, name):
    assert "cannot name a database" in library.load(book(1), flags=["--database", name], exits=2)


def test_a_dry_run_reports_and_writes_nothing(library):
    assert "Would load 1 records" in library.load(book(1), DAMAGED, flags=["--dry-run"], exits=1)
    assert not library.data.exists()
    library.load(book(1), book(2))
    report = library.load(book(1), book(2, "Fire"), book(3), flags=["--dry-run"])
    assert "1 added, 1 replaced, 1 unchanged" in report
    assert library.records() == [book(1), book(2)]


def test_standard_input_and_a_named_character_set_load(library):
    russian = book(1, "Война и мир")
    library.run(
        "load", "-", "--encoding", "koi8-r", input=gzip.compress(recoded(russian, "koi8-r"))
    )
    assert library.records() == [russian]


def test_the_engine_is_chosen_once_and_changed_by_reindex(library):
    library.load(b"", exits=2)
    library.load(book(1), flags=["--fulltext", "tantivy"])
    assert "reindex --fulltext whoosh" in library.load(
        book(2), flags=["--fulltext", "whoosh"], exits=2
    )
    library.load(book(2))
    library.run("reindex", "--fulltext", "whoosh")
    assert library.find("water") == "1 2"
    assert "(whoosh) agree" in library.run("check").output
    assert len(list(library.data_dir.fulltext.iterdir())) == 1


def test_batches_read_by_worker_processes_load_in_order(library):
    records = [book(n, f"Volume n{n}") for n in range(4_200)]
    library.load(*records, DAMAGED, book(5, "Again"), flags=["--fulltext", "tantivy"], exits=1)
    assert library.records() == [*records[:5], *records[6:], book(5, "Again")]
    assert library.find("@or n4199 @or again n5") == "4199 5"


@pytest.mark.parametrize("file_format", ["marc", "marcxml", "json", "mrk"])
def test_export_then_load_loses_nothing(library, tmp_path, file_format):
    odd = book(1, "{braces} & <tags> \\ مصر", "500 _1 $a  two  spaces $b")
    library.load(odd, holdings_record("h1", 1), record("245 00 $aNo number"))
    copy = Library(tmp_path, "copy")
    copy.load(library.run("export", "--format", file_format).stdout_bytes)
    assert copy.records() == library.records()


def test_an_oversize_record_is_stored_whole_and_never_exported_as_bad_iso_2709(library):
    long = book(1, "Long", "500 __ $a" + "word " * 3_000 + "finis")
    library.load(long, book(2))
    assert library.find("@attr 1=63 finis") == "1"
    result = library.run("export", exits=1)
    assert result.stdout_bytes == book(2)
    assert "record 1: " in result.stderr
    assert dict(fields_of(long))["500"][4:] in library.run("export", "--format", "marcxml").stdout


@pytest.mark.parametrize("engine", ["whoosh", "tantivy"])
def test_no_other_user_can_read_what_a_load_writes(library, engine):
    library.load(book(1), DAMAGED, flags=["--fulltext", engine], exits=1)
    assert [path for path in library.data.rglob("*") if path.stat().st_mode & 0o077] == []
