import json

import pytest
from click.testing import CliRunner

from amicus.cli import main
from common.bus.accounts import RecordUsageRequest, Usage
from common.runtime.data_dir import DataDir
from services.misr import passwords, usage
from services.misr.accounts import AccountStore
from services.misr.store import open_store
from tests.support.stub_fleet import stub_fleet


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr(passwords, "COST", (16, 1, 1))

    def run(line, *more, stdin="secret\n", status=0):
        done = CliRunner().invoke(main, [*line.split(), *more, "--data", str(tmp_path)], stdin)
        assert done.exit_code == status, done.output or done.exception
        return done.output

    return run


def test_accounts_are_added_changed_listed_and_removed(run):
    run("user add Ann --password-stdin --database A --database B --privilege operator")
    run("user add bob --password-stdin --connections 3 --result-sets 5")
    run("user change ann --all-databases --privilege catalogue --revoke operator")
    run("user change BOB --connections none --search-seconds 2.5 --database C")
    run("user change anonymous --records-per-present 20")
    assert [list(each.values()) for each in json.loads(run("user list --json"))["accounts"]] == [
        ["Ann", None, ["catalogue"], {}],
        ["anonymous", None, [], {"records_per_present": 20}],
        ["bob", ["C"], [], {"result_sets": 5, "search_seconds": 2.5}],
    ]
    run("user remove ann")
    assert run("user list").splitlines() == [
        "account    databases  privileges  limits",
        "anonymous  all                    records-per-present 20",
        "bob        C                      result-sets 5, search-seconds 2.5",
    ]


@pytest.mark.parametrize("stdin", [" pä ss", " pä ss\n", "\ufeff pä ss\r\n"])
def test_a_password_is_one_line_however_it_was_saved(run, tmp_path, stdin):
    run("user add ann --password-stdin", stdin=stdin.encode())
    with open_store(DataDir(tmp_path)) as engine:
        assert passwords.verify_password(" pä ss", AccountStore(engine).get("ann").password_hash)


@pytest.mark.parametrize(
    ("line", "stdin", "complaint"),
    [
        ("user add ANN --password-stdin", "x", "exists"),
        ("user add Anonymous --password-stdin", "x", "exists"),
        ("user add a/b --password-stdin", "x", "cannot be an account's name"),
        ("user add bob --password-stdin", "\n", "empty"),
        ("user add bob --password-stdin", "x" * 2000, "longer than"),
        ("user add bob", "x", "--password-stdin"),
        ("user add bob --password-stdin --connections 0", "x", "above 0"),
        ("user add bob --password-stdin --search-seconds nan", "x", "above 0"),
        ("user add bob --password-stdin --database ANY", "x", "one database"),
        ("user change ann", "", "nothing to change"),
        ("user change anonymous --database A", "", "amicus.toml"),
        ("user change anonymous --password-stdin", "x", "no password"),
        ("user remove bob", "", "no account"),
        ("user remove anonymous", "", "amicus.toml"),
        ("usage --from 2026-02-01 --to 2026-01-01", "", "before it begins"),
        ("explain cats", "", "no fleet is running"),
    ],
)
def test_a_mistake_gets_one_line(run, line, stdin, complaint):
    run("user add ann --password-stdin")
    output = run(line, stdin=stdin, status=2)
    assert complaint in output and output.count("\n") == 1


def test_usage_reports_a_period(run, tmp_path):
    with open_store(DataDir(tmp_path)) as engine:
        for number, day in enumerate(["2024-01-31", "2024-02-01", "2024-02-29"]):
            used = {"ann": Usage(1, 1000), "bob": Usage(scans=1)}
            usage.record(engine, "eit", RecordUsageRequest(number, day, used))
    assert run("usage --month 2024-02 --csv").splitlines() == [
        "account,sessions,searches,scans,sorts,records,updates,refusals",
        "ann,2,2000,0,0,0,0,0",
        "bob,0,0,2,0,0,0,0",
    ]
    lines = run("usage --to 2024-02-01 --daily --account ANN").splitlines()
    assert [line.split()[:4] for line in lines[2:]] == [
        ["2024-01-31", "ann", "1", "1,000"],
        ["2024-02-01", "ann", "1", "1,000"],
    ]
    assert run("usage --month 2023-12") == "No usage from 2023-12-01 to 2023-12-31.\n"


def test_keys_are_private_and_never_overwritten(run, tmp_path):
    run("keys")
    assert (tmp_path / "bus.keys").stat().st_mode & 0o777 == 0o600
    assert "exists" in run("keys", status=2)


def test_explain_shows_the_sub_queries_and_who_ran_them(run, tmp_path):
    query = '@and @or @attr 1=4 1 @attr 1=4 2 @attr 1=21 @attr 3=1 "2 3"'
    with stub_fleet(tmp_path, "piq-1", "piq-2", settings="[access]\nanonymous = false"):
        output = run("explain --database private", query)
        assert run("explain --no-optimise", query).count("piq-") == 5
        assert "[235]" in run("explain --database absent cats", status=2)
    assert '#1  full text: title[words] = "1" OR title[words] = "2"' in output
    assert "#3  combine: #1 AND #2" in output
    assert "piq-1: 2 hits in" in output and "piq-2: 2 hits in" in output
    assert output.splitlines()[-1].startswith("1 hit in")
