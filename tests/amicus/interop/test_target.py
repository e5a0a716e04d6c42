"""Servers that cannot be tested, or would fool a testbed that trusted counts."""

import asyncio

import pytest

from amicus.interop import profile
from amicus.interop import target as targets
from amicus.interop.target import TargetUnderTest, UntestableError
from common.model.diagnostics import Condition, DiagnosticError
from common.protocols.z3950.origin.requests import Proposal
from common.runtime.addresses import parse_address
from tests.amicus.interop.harness import RECORDS, Canned, interop, run, verdicts
from tests.support.backend import PASSWORDS, serving
from tests.support.records import record
from tests.support.waiting import free_port
from tests.support.yaz import running_ztest

WORD = profile.keyword(4, "water")


def talk(served, conversation, **options):
    async def main():
        async with TargetUnderTest(parse_address(served.address), Proposal(), **options) as target:
            return await conversation(target)

    return asyncio.run(main())


def test_a_server_that_is_down_cannot_be_tested():
    code, report, error = run(f"127.0.0.1:{free_port()}/Default")
    assert (code, report) == (2, None)
    assert "cannot be reached" in error


def test_a_refused_login_is_told_from_missing_records():
    with serving() as served:
        login = served.address, "--user", "ada"
        wrong = run(*login, "--password-stdin", input="guess\n")
        right = run(*login, env={"AMICUS_PASSWORD": PASSWORDS["ada"]})
        unknown = run(f"{served.address}/Nowhere")
    assert (wrong[0], right[0], unknown[0]) == (2, 2, 2)
    assert "refused the login" in wrong[2]
    assert "does not find the radioactive records" in right[2]
    assert "refused every search: [235]" in unknown[2]


@pytest.mark.parametrize(
    ("records", "cause"),
    [
        ([], "does not find the radioactive records"),
        (RECORDS[:-2], "lacks radioactive records 13 14"),
        ([record("001 1", "245 00 $aWater")] * 70, "with 70 others"),
    ],
)
def test_without_all_the_records_there_is_no_verdict(records, cause):
    with serving(Canned(records)) as served:
        code, report, error = run(served.address)
    assert (code, report) == (2, None)
    assert cause in error


def test_the_invented_hits_of_yaz_ztest_do_not_pass():
    with running_ztest() as port:
        assert run(f"127.0.0.1:{port}/Default")[:2] == (2, None)


def test_a_server_that_finds_everything_passes_no_search():
    with serving(Canned(RECORDS)) as served:
        code, report, _ = run(served.address)
    assert code == 1
    passed = {check["name"] for check in report["checks"] if check["passed"]}
    assert passed == {"version 3", "character set negotiation"}
    assert all(index["untested"] and not index["fed_by"] for index in report["indexes"])
    assert set(verdicts(report).values()) == {"ignored"}
    assert {each["answer"] for each in report["treatment"]} == {"unclear"}


def test_a_dataset_is_compared_even_without_the_radioactive_records(tmp_path):
    book = record("001 1", "245 00 $aWater")
    (tmp_path / "d.mrc").write_bytes(book)
    with serving(Canned([book])) as served:
        code, report, error = run(served.address, "--dataset", tmp_path / "d.mrc")
    assert (code, report["passed"], report["dataset"]["agrees"]) == (2, False, True)
    assert "radioactive" in error


def test_a_dataset_that_the_server_lacks_is_not_a_test(tmp_path):
    (tmp_path / "d.mrc").write_bytes(record("001 1", "245 00 $aWater"))
    with serving(Canned(RECORDS)) as served:
        code, _, error = run(served.address, "--dataset", tmp_path / "d.mrc")
    assert code == 2
    assert "finds no record of the dataset" in error


@pytest.mark.parametrize(
    ("records", "failure"),
    [
        ([b"Not MARC"], "a record that came is not ISO 2709"),
        (RECORDS[:1] * 1_501, "1,501 hits are too many to fetch"),
    ],
)
def test_a_dataset_search_whose_hits_cannot_be_read_has_failed(tmp_path, records, failure):
    (tmp_path / "d.mrc").write_bytes(record("001 1", "245 00 $aWater"))
    with serving(Canned(records)) as served:
        _, report, _ = run(served.address, "--dataset", tmp_path / "d.mrc")
    searches = report["dataset"]["searches"]
    assert {(search["verdict"], search["failure"]) for search in searches} == {("failed", failure)}


def test_requests_keep_to_the_rate_limit(monkeypatch):
    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

        async def sleep(self, seconds):
            self.now += seconds

    async def conversation(target):
        await target.find(WORD, 1)
        await target.count(WORD)
        return target.requests

    clock = Clock()
    monkeypatch.setattr(targets, "time", clock)
    monkeypatch.setattr(targets, "asyncio", clock)
    with serving() as served:
        assert talk(served, conversation, rate=2) == 4
    assert clock.now == 1.5


def test_a_lost_connection_is_made_again():
    async def conversation(target):
        target.session.close()
        return await target.count(WORD)

    with serving() as served:
        assert talk(served, conversation) == 26


def test_a_server_that_fails_midway_is_not_blamed_for_a_search():
    class Failing(Canned):
        answered = False

        async def search(self, *arguments, **options):
            if self.answered:
                raise DiagnosticError(Condition.TEMPORARY_SYSTEM_ERROR, "\x1b[2J")
            self.answered = True
            return await super().search(*arguments, **options)

    async def conversation(target):
        await target.count(WORD)
        await target.count(WORD)

    with (
        serving(Failing([])) as served,
        pytest.raises(UntestableError, match="not answering") as caught,
    ):
        talk(served, conversation)
    assert "\x1b" not in str(caught.value)


def test_records_are_fetched_within_a_limit_on_each_present():
    class SmallPresents(Canned):
        async def present(self, name, start, count, form):
            if count > 3:
                raise DiagnosticError(Condition.TOO_MANY_RECORDS_RETRIEVED)
            return await super().present(name, start, count, form)

    with serving(SmallPresents(RECORDS)) as served:
        hits = talk(served, lambda target: target.find(WORD, 50))
    assert [each.data for each in hits.records] == RECORDS


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--rate", "nan"], "must be numbers"),
        (["--charset", "klingon"], "klingon"),
        (["--dataset", "absent.mrc"], "no such file"),
        (["--output", "absent/report.html"], "cannot write"),
        (["--json", "--format", "html"], "not both"),
        (["--password-stdin"], "--user"),
    ],
)
def test_bad_flags_are_refused_before_connecting(flags, cause):
    done = interop("run", f"127.0.0.1:{free_port()}", *flags)
    assert done.exit_code == 2
    assert cause in done.stderr
