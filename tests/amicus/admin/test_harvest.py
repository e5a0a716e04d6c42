import re
import subprocess
import sys
from datetime import timedelta
from itertools import count

import pytest

from amicus.admin import provider as provider_module
from amicus.admin.harvest import choose_prefix
from amicus.admin.provider import ProviderError
from common.catalogue.write.writer import open_writer
from common.marc.marcxml import MARCXML
from tests.support.admin import book
from tests.support.fleet import COMMAND
from tests.support.needs import ROOT, slow
from tests.support.oai_provider import DAYS, become, edit, refuse, running_provider

TITLES = [f"$aBook {number}" for number in range(8)]


@pytest.fixture
def provider(monkeypatch):
    monkeypatch.setattr(provider_module, "sleep", lambda seconds: None)
    with running_provider() as running:
        # Each identifier ends in another record's 001.
        for number in range(8):
            running.put(number, book(7 - number, f"Book {number}"), ["odd"] * (number % 2))
        running.now += timedelta(days=3)
        yield running


@pytest.fixture
def harvest(library, provider):
    def run(*flags, exits=0, url=provider.url):
        return library.run("harvest", url, *flags, exits=exits).output

    return run


def titles(library, database="Default"):
    return sorted(library.fields("245", database))


def expected(provider):
    found = (re.search(rb"\x1fa(.*?)\x1e", it) for _, it, _ in provider.entries.values() if it)
    return sorted(f"00$a{title[1].decode()}" for title in found)


def test_a_full_harvest_is_followed_by_only_the_changes(library, provider, harvest):
    assert "8 added" in harvest()
    provider.put(1, book(6, "Changed"))
    provider.put(2, None)
    provider.put(9, book(9, "New"))
    output = harvest()
    assert "1 added, 1 replaced, 1 deleted" in output and "unchanged" not in output
    assert titles(library) == expected(provider)
    assert ["from" in arguments for arguments in provider.lists()] == [False, True]
    library.check()


def test_no_changes_is_success_and_moves_the_start_on(library, provider, harvest):
    harvest()
    assert "no changes" in harvest()
    harvest()
    _, second, third = provider.lists()
    assert second["from"] < third["from"]


def test_an_empty_provider_is_success_and_makes_no_database(library, provider, harvest):
    provider.entries.clear()
    assert "no records" in harvest()
    assert "no catalogue" in library.run("database", "list", exits=2).output
    provider.put(1, book(1))
    assert "1 added" in harvest()
    assert "from" not in provider.lists()[-1]


@pytest.mark.parametrize(
    ("granularity", "start"),
    [("YYYY-MM-DDThh:mm:ssZ", "2020-03-04T12:08:59Z"), (DAYS, "2020-03-03")],
)
def test_the_next_harvest_starts_at_the_providers_time_at_the_start(
    library, provider, harvest, granularity, start
):
    provider.granularity = granularity
    harvest()
    harvest()
    assert provider.lists()[-1]["from"] == start


def test_a_change_during_a_harvest_comes_with_the_next(library, provider, harvest):
    provider.on_page(3, lambda answer: provider.put(0, book(7, "Changed meanwhile")))
    harvest()
    assert titles(library) != expected(provider)
    harvest()
    assert titles(library) == expected(provider)


def test_a_clock_that_went_back_makes_a_full_harvest(library, provider, harvest):
    harvest()
    provider.now -= timedelta(days=2)
    provider.put(0, book(7, "Changed"))
    harvest()
    assert titles(library) == expected(provider)


def test_an_expired_token_starts_the_list_again(library, provider, harvest):
    provider.on_page(3, refuse(b"badResumptionToken"))
    output = harvest()
    assert "starting the list again" in output
    assert "8 added" in output and "repeated" not in output


FAILURES = {
    "badResumptionToken": refuse(b"badResumptionToken"),
    "not OAI-PMH": become(body=b"<html>Down for the night</html>"),
    "cut short": edit(rb"<resumptionToken.*", b""),
    "HTTP 503": become(status=503),
}


@pytest.mark.parametrize("cause", FAILURES)
def test_after_a_failure_what_came_is_kept_and_the_next_run_misses_nothing(
    library, provider, harvest, cause
):
    harvest()
    for number in range(8):
        provider.put(number, book(7 - number, f"Revised {number}"))
    provider.on_page(2, FAILURES[cause], times=99)
    output = harvest(exits=1)
    assert cause in output and "3 replaced" in output
    provider.on_page(2, None, times=0)
    provider.put(0, None)  # which shifts every later record in the provider's list
    harvest()
    assert titles(library) == expected(provider)


def test_a_failure_before_any_record_changes_nothing(library, provider, harvest):
    provider.on_page(1, FAILURES["not OAI-PMH"])
    assert "not OAI-PMH" in harvest(exits=2)
    assert not (library.data_dir.store / "catalogue.db").exists()


@pytest.mark.parametrize("damage", [b"", b"<!--", b"<![CDATA[", b"</b></subfield>"])
def test_a_malformed_record_is_a_reject_and_the_rest_load(library, provider, harvest, damage):
    provider.on_page(2, edit(rb"Book 4</subfield>", b"Book 4" + damage))
    output = harvest(exits=1)
    assert "7 added" in output and "1 rejected" in output and "page 2" in output
    [saved] = library.data_dir.rejects.glob("*.dat")
    assert b"Book 4" in saved.read_bytes()
    assert "no changes" in harvest()


def test_each_set_and_each_database_has_its_own_start(library, provider, harvest):
    assert "4 added" in harvest("--set", "odd")
    assert "4 added, 4 unchanged" in harvest()
    assert "8 added" in harvest("--database", "Other")
    assert "no changes" in harvest("--set", "odd", "--database", "default")


def test_the_prefix_is_remembered_and_another_makes_a_full_harvest(provider, harvest):
    provider.formats["marcxml"] = MARCXML
    harvest("--prefix", "marcxml")
    harvest()
    harvest("--prefix", "marc21")
    asked = [(arguments["metadataPrefix"], "from" in arguments) for arguments in provider.lists()]
    assert asked == [("marcxml", False), ("marcxml", True), ("marc21", False)]


def test_a_format_that_is_not_marc_is_refused_before_any_list(provider, harvest):
    assert "MARC formats are: marc21" in harvest("--prefix", "oai_dc", exits=2)
    assert not provider.lists()


@pytest.mark.parametrize(
    ("listed", "chosen"),
    [
        ("oai_dc marcxml", "marcxml"),
        ("oai_dc marcxml marc21", "marc21"),
        ("marc21 oai_dc marc21_withholdings", "marc21_withholdings"),
        ("unimarc kormarc marc21 oai_dc", "marc21"),
        ("oai_dc oai_marc", "oai_marc"),
        ("", "marc21"),
    ],
)
def test_the_fullest_marc_format_is_chosen(listed, chosen):
    assert choose_prefix({prefix: "marc" in prefix for prefix in listed.split()}, None) == chosen


@pytest.mark.parametrize("formats", [{"oai_dc": False}, {"unimarc": True, "kormarc": True}])
def test_with_no_plain_choice_of_format_the_operator_is_asked(formats):
    with pytest.raises(ProviderError, match="name a MARC format with --prefix"):
        choose_prefix(formats, None)


def test_a_provider_without_deletions_is_warned_of_and_can_replace_all(library, provider, harvest):
    provider.deleted_record = "no"
    assert "--replace-all" in harvest()
    provider.put(3, None)
    assert "7 unchanged" in harvest("--full")
    assert len(titles(library)) == 8
    assert "--force" in harvest("--replace-all", exits=2)
    assert "Warning" not in harvest("--replace-all", "--force")
    assert titles(library) == expected(provider)
    assert "no changes" in harvest()
    library.check()


def test_replace_all_changes_nothing_unless_the_list_is_whole(library, provider, harvest):
    harvest()
    before = titles(library)
    provider.put(0, book(7, "Changed"))
    provider.on_page(3, FAILURES["cut short"], times=99)
    assert "cut short" in harvest("--replace-all", "--force", exits=2)
    assert titles(library) == before


def test_after_the_database_is_replaced_every_source_is_harvested_in_full(library, harvest):
    harvest()
    harvest("--set", "odd", "--replace-all", "--force")
    assert "4 added" in harvest()
    library.load(book(0, "Book 7"), flags=["--replace-all", "--force"])
    assert "7 added" in harvest()


def test_credentials_are_neither_printed_nor_stored(library, provider, harvest):
    url = provider.url.replace("//", "//ann:sesame1@") + "/sesame2?apikey=sesame3"
    provider.on_page(2, edit(rb"Book 4</subfield>", b"Book 4"))
    output = harvest(url=url, exits=1)
    provider.on_page(1, become(status=503), times=99)
    output += harvest(url=url.replace("sesame1", "sesame4"), exits=2)
    assert "from" in provider.lists()[-1]  # a new password is the same provider
    assert "sesame" not in output
    assert not [
        it for it in library.data.rglob("*") if it.is_file() and b"sesame" in it.read_bytes()
    ]


def test_the_password_may_be_in_the_environment(provider, harvest, monkeypatch):
    monkeypatch.setenv("AMICUS_PASSWORD", "b")
    harvest(url=provider.url.replace("//", "//a@"))
    assert provider.headers[-1]["Authorization"] == "Basic YTpi"


def test_the_writer_lock_is_free_while_pages_are_awaited(library, provider, harvest):
    def write(answer):
        with open_writer(library.data_dir, wait=0):
            written.append(True)

    written = []
    library.load(book("x"))
    provider.on_page(3, write)
    harvest()
    assert written


def test_changes_are_not_loaded_into_a_database_dropped_meanwhile(library, provider, harvest):
    slow("the command as a process")
    drop = [*COMMAND, "database", "drop", "Default", "--yes", "--data", library.data]
    harvest()
    provider.put(0, book(7, "Changed"))
    provider.on_page(1, lambda answer: subprocess.run(drop, check=True, capture_output=True))
    assert "run this one again" in harvest(exits=2)
    assert "8 added" in harvest()


def revise(provider, word):
    for number in range(1, 8):
        provider.put(number, book(7 - number, f"{word} {number}"))
    provider.put(0, None if provider.entries["oai:library.example:0"][1] else book(7, word))


@pytest.mark.parametrize("page", [1, 2, 3])
def test_killed_while_downloading_the_next_run_misses_nothing(library, provider, harvest, page):
    slow("the command as a process")
    harvest()
    revise(provider, "Revised")
    provider.on_page(page, lambda answer: process.kill())
    process = subprocess.Popen([*COMMAND, "harvest", provider.url, "--data", library.data])
    assert process.wait() == -9
    provider.put(1, None)
    harvest()
    assert titles(library) == expected(provider)


def test_killed_at_any_commit_the_next_run_misses_nothing(library, provider, harvest):
    slow("the command as a process")
    harvest()
    for step in count():
        revise(provider, f"Step {step}")
        command = [sys.executable, "-m", "tests.support.dying", str(step), "harvest", provider.url]
        status = subprocess.run([*command, "--data", library.data], cwd=ROOT).returncode
        harvest()
        assert titles(library) == expected(provider)
        library.check()
        if status != -9:
            break
    assert status == 0 and step >= 8
