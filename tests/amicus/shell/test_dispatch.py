import io
import re

import pytest
from babel.messages.extract import extract_from_dir
from rich.console import Console

from amicus.shell.dispatch import _ACTIONS, COMMANDS, execute, resolve_command
from amicus.shell.server_commands import connect
from amicus.shell.state import Shell
from common.query.ccl import bundled_indexes
from common.runtime.data_dir import DataDir
from common.runtime.translation import translations
from tests.support.backend import serving
from tests.support.needs import ROOT

FRENCH = translations("amicus.shell", "fr")


def test_every_message_has_a_translation_with_the_same_blanks():
    messages = {found[2] for found in extract_from_dir(ROOT / "amicus" / "shell")}
    messages |= {index.label for index in bundled_indexes().indexes.values()}
    assert len(messages) > 80
    for message in messages:
        key = (message[0], 0) if isinstance(message, tuple) else message
        blanks = (sorted(re.findall(r"{\w+}", text)) for text in (str(key), FRENCH._catalog[key]))
        assert next(blanks) == next(blanks), message


def test_each_command_answers_to_its_names_with_or_without_accents():
    assert [row["en"] for row in COMMANDS] == list(_ACTIONS)
    for row in COMMANDS:
        names = filter(None, (row["en"], row["fr"], row["fr"].replace("é", "E"), row["short"]))
        assert set(map(resolve_command, names)) == {row["en"]}


@pytest.fixture
def enter(tmp_path):
    """Runs lines in a shell on a small server, and returns what the last one printed."""
    shell = Shell(DataDir(tmp_path), Console(width=200, markup=False, color_system=None), "en")

    def enter(*lines, succeeds=True):
        for line in lines:
            shell.console.file = out = io.StringIO()
            outcome = execute(shell, line)
        assert outcome == succeeds, out.getvalue()
        return out.getvalue()

    with serving() as served:
        connect(shell, served.address, {})
        yield enter
        shell.connection.close()


def test_next_and_previous_turn_pages_of_a_list_and_then_single_records(enter):
    assert "11 to 20 of 25" in enter("f TW report", "next")
    assert "There are no more." in enter("next", "next")
    assert "11 to 20 of 25" in enter("previous")
    assert "Record 13 of 25" in enter("12", "next")
    assert "245 10 $a Water report 13" in enter("display marc")
    assert "11 to 20 of 25" in enter("list")


def test_a_scan_is_paged_without_repeats_and_a_number_searches_for_its_term(enter):
    def terms(page):
        return re.findall(r"(?m)^ *\d+ +\d+ +(\S+)", page)

    first, second = terms(enter("scan TW 03")), terms(enter("next"))
    assert (first[0], first[-1], second[0]) == ("01", "15", "16")
    assert terms(enter("previous")) == first
    assert "Water report 02" in enter("2")


def test_earlier_sets_and_searches_can_be_used_again(enter):
    assert re.search(r"s1 +1 +Default +TW alaska", enter("f TW alaska", "f TW atlas", "sets"))
    assert "Alaska water" in enter("use s1")
    assert enter("again 2").startswith("s3  1 record")
    assert "There are none." in enter("delete log all", "log")


def test_indexes_lists_the_names_that_hold_a_word(enter):
    assert "ISBN" in enter("indexes") and "ISBN" not in enter("indexes title")


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["fnid water"], "Is it find?"),
        (["zzz"], "To search, begin with f"),
        (["list"], "Search first"),
        (["term 1"], "Scan first"),
        (["f TW atlas", "show 3"], "Give a number from 1 to 2"),
        (["f TW nothing", "show"], "The set is empty."),
        (["f TW atlas", "sort"], "Name a key"),
        (["f TW atlas", "download atlas.txt"], "Name a file that ends in"),
        (["f TW atlas", "download /dev/null/atlas.mrc"], "Cannot write"),
        (["use s9"], "There is no such set."),
        (["again 9"], "There is no such search."),
        (["distance far"], "Give a number of words"),
        (["saved"], "reached as apm:"),
        (["langue fr", "f titel=x"], "index inconnu 'titel' (est-ce TITLE?)"),
        (["langue fr", "f l'{zzz}=x"], 'index inconnu "l\'{zzz}"\n'),
        (["f titel=x"], "unknown index 'titel' (is it TITLE?)"),
        (["langue fr", "f s9"], "il n'y a pas d'ensemble '9'"),
        (["langue fr", "pqf @set 9"], "cet ensemble n'existe pas"),
    ],
)
def test_a_mistake_is_explained(enter, lines, message):
    assert message in enter(*lines, succeeds=False)
