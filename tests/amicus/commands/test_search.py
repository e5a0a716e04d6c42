import pytest

from tests.support.backend import serving
from tests.support.stub_fleet import stub_fleet


@pytest.fixture(scope="module")
def target():
    with serving() as served:
        yield f"--target {served.address}"


@pytest.mark.parametrize(
    ("options", "rows", "note"),
    [
        ("", 20, "Only 1 to 20 of the 25 records found; --all gives the rest."),
        ("--all", 25, "25 records found."),
        ("--start 24", 2, "Only 24 to 25 of the 25 records found."),
        ("--start 26", 0, "25 records found, and --start is past the last."),
        ("--format csv --limit 3", 3, "Only 1 to 3 of the 25 records found; --all gives the rest."),
    ],
)
def test_search_says_which_records_it_wrote(run, target, options, rows, note):
    output = run(f"search report {target} {options}")
    assert (output.count("Water report"), output.splitlines()[-1]) == (rows, note)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--cql --pqf", "not both"),
        ("--all --limit 1", "not both"),
        ("--password-stdin", "needs --user"),
        ("--user ada", "give the password"),
        ("--user ada --password-stdin", "[1011]"),
    ],
)
def test_search_refuses_unusable_options(run, target, monkeypatch, options, message):
    monkeypatch.delenv("AMICUS_PASSWORD", raising=False)
    assert message in run(f"search water {target} {options}", status=2)


def test_explain_with_no_fleet_gets_one_line(run):
    output = run("explain cats", status=2)
    assert "no fleet is running" in output and output.count("\n") == 1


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
