from contextlib import closing

import pytest
from msgspec.structs import replace
from sqlalchemy import delete

from common.catalogue.reader import CatalogueReader
from common.catalogue.sql import schema
from common.catalogue.sql.statements import SqlStatement
from common.catalogue.write.writer import open_writer
from common.semantics.privacy import PRIVACY_TABLE
from common.semantics.tables import bundled_tables
from tests.support.admin import Library, book
from tests.support.records import HOLDINGS, record
from tests.support.searching import Searcher

SUPPRESSED = "999 ff $t1"
HIDDEN_COPY = "852 __ $aQMM$xa note", "561 0_ $aGift of Quimby"
PRICED = "876 __ $p3001$c20.00"
NO_RULES = next(line for line in bundled_tables()[PRIVACY_TABLE].splitlines() if line[0] != "#")


@pytest.fixture(params=["whoosh", "tantivy", "postgres"])
def library(request, tmp_path):
    library = Library(tmp_path)
    if request.param == "postgres":
        library.data.mkdir()
        url = request.getfixturevalue("postgres").new_database()
        (library.data / "amicus.toml").write_text(f'[store]\nurl = "{url}"\n')
    library.load(
        book("plain"),
        book("secret", "Water secrets", SUPPRESSED),
        book("gift", "Water", *HIDDEN_COPY),
        book("priced", "Water", PRICED),
        flags=["--fulltext", request.param],
    )
    yield library
    library.check()


def found(library, query, databases="Default"):
    """The control numbers that the public finds, and those that staff find."""
    return tuple(sorted(library.find(query, databases, staff).split()) for staff in (False, True))


def set_table(library, text):
    library.data_dir.semantics.mkdir(exist_ok=True)
    (library.data_dir.semantics / PRIVACY_TABLE).write_text(text)
    with open_writer(library.data_dir) as writer:
        writer.apply_privacy()


def test_only_staff_find_suppressed_records_and_hidden_text(library):
    assert found(library, "water") == (
        ["gift", "plain", "priced"],
        ["gift", "plain", "priced", "secret"],
    )
    assert found(library, "quimby") == ([], ["gift"])
    assert found(library, "@not water quimby")[0] == ["gift", "plain", "priced"]
    with closing(CatalogueReader(library.data_dir)) as catalogue:
        assert [catalogue.databases(staff=staff)[0].records for staff in (False, True)] == [3, 4]


def test_only_staff_are_sent_hidden_text(library):
    for staff in (False, True):
        with closing(Searcher(library.data_dir, staff)) as searcher:
            sent = b"".join(item.record for item in searcher.items(searcher.search("water")))
        assert [text in sent for text in (b"Quimby", b"a note", b"0.00")] == [staff] * 3


def test_only_hidden_text_that_is_indexed_costs_a_substitute(library):
    with closing(CatalogueReader(library.data_dir)) as catalogue:
        substitutes = catalogue.members(staff=False)["Default"] - catalogue.members()["Default"]
        assert [b"gift" in item.record for item in catalogue.iter_items(substitutes)] == [True]


def test_a_set_follows_its_records_as_they_are_hidden_and_shown(library):
    with closing(Searcher(library.data_dir)) as searcher:
        earlier = searcher.search("water", name="earlier")
        library.load(
            book("plain", "Water", *HIDDEN_COPY),
            book("priced", "Water", SUPPRESSED),
            book("gift", "Water again"),
        )
        assert sorted(searcher.find("@set earlier").split()) == ["gift", "plain"]
        plain, priced, gift = searcher.items(earlier)
        assert (b"Quimby" in plain.record, priced, b"again" in gift.record) == (False, None, True)


def test_staff_get_whole_records_from_a_set_that_was_made_without_the_privilege(library):
    with closing(Searcher(library.data_dir)) as searcher:
        result = searcher.search("@attr 1=12 gift")
        [item] = searcher.items(replace(result, scope=replace(result.scope, staff=True)))
    assert b"Quimby" in item.record


def test_check_says_when_the_privacy_table_was_edited_but_not_applied(library):
    assert "privacy table" not in library.run("check").output
    library.data_dir.semantics.mkdir()
    (library.data_dir.semantics / PRIVACY_TABLE).write_text(NO_RULES)
    assert "privacy table has changed" in library.run("check").output
    assert found(library, "quimby") == ([], ["gift"])


def test_a_suppressed_holdings_record_hides_only_itself(library):
    library.load(
        record("001 h1", "004 plain", "852 __ $aOONL", SUPPRESSED, leader=HOLDINGS),
        record("001 h2", "004 plain", "852 __ $aBVAU", leader=HOLDINGS),
    )
    assert found(library, "@attr 1=1044 oonl") == ([], ["plain"])
    assert found(library, "@attr 1=1044 bvau") == (["plain"], ["plain"])


def test_a_record_with_a_substitute_counts_once_across_databases(library):
    library.load(book("gift"), flags=["--database", "Branch"])
    assert found(library, "@attr 1=12 gift", "Default Branch") == (["gift"], ["gift"])


def test_a_new_table_takes_effect_without_a_reindex(library):
    set_table(library, NO_RULES)
    assert found(library, "@or secrets quimby") == (["gift", "secret"], ["gift", "secret"])
    library.check()
    set_table(library, bundled_tables()[PRIVACY_TABLE])
    assert found(library, "@or secrets quimby") == ([], ["gift", "secret"])


def test_reindex_backup_and_export_keep_everything_and_hide_the_same(library, tmp_path):
    library.run("reindex")
    library.run("backup", tmp_path / "backup")
    copy = Library(tmp_path, "copy")
    copy.run("restore", tmp_path / "backup")
    for each in (library, copy):
        assert found(each, "@or secrets quimby") == ([], ["gift", "secret"])
        assert len(each.records()) == 4
        assert each.fields("561") == ["0 $aGift of Quimby"]
    copy.check()


def test_check_notices_a_lost_view_and_reindex_makes_it_again(library):
    with open_writer(library.data_dir) as writer:
        writer.catalogue.connection.execute(
            SqlStatement(
                "",
                lambda _: delete(schema.public_views).where(
                    schema.public_views.c.substitute.is_(None)
                ),
            )
        )
        writer.commit()
    assert "Fault: 2 wrong public views" in library.run("check", exits=1).output
    library.run("reindex")
