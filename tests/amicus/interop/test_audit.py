"""`amicus interop audit`, and the formats of reports."""

import json

import lxml.html
import pytest

from amicus.interop.audit import fault_of
from common.query.pqf import parse
from tests.amicus.interop.harness import interop

KEYWORD = [[1, 4], [2, 3], [3, 3], [4, 2], [5, 100], [6, 1]]
MARKUP = "<script>alert(1)</script>\x1b[2J"


def entry(software, *attributes, day="02", **outcome):
    terms = [{"text": "private", "attributes": each} for each in attributes] + [{"set": "1"}]
    who = {"account": "anonymous", "address": "127.0.0.1", "software": software}
    return json.dumps({"time": f"2026-03-{day}T10:00:00Z", **who, "terms": terms, **outcome})


@pytest.fixture
def data(tmp_path):
    (tmp_path / "logs").mkdir()
    lines = [
        entry("Sound", KEYWORD, hits=1),
        entry(MARKUP, [[1, 4]], [[1, 4]], hits=1),
        entry(MARKUP, KEYWORD, [[1, 4]], diagnostic=2),
        "[]",
    ]
    (tmp_path / "logs/search.log").write_text("\n".join(lines))
    (tmp_path / "logs/search.log.1").write_text(entry("Old", [[5, 1], [1, 7]], day="01"))
    return tmp_path


@pytest.mark.parametrize(
    ("attributes", "fault"),
    [
        ("1=21 2=3 3=1 4=1 5=100 6=3", ""),
        ("1=31 2=104 3=1 4=4 5=100 6=1", ""),
        ("1=4 2=3 3=3 4=2", "leaves out Truncation, Completeness"),
        ("1=7 5=1", "the profile has no Use 7"),
        ("1=4 2=3 3=3 4=2 5=100 6=3", "no search of the profile combines these"),
        ("1=4 7=1", "the profile has no attribute of type 7"),
        ("1.2.840.10003.3.2,1=1", "the attribute set is not Bib-1"),
    ],
)
def test_a_combination_outside_the_profile_is_given_a_reason(attributes, fault):
    query = "".join(f"@attr {each.replace(',', ' ')} " for each in attributes.split())
    assert fault_of(parse(f"{query}x").attributes) == fault


def test_the_audit_counts_searches_by_client_across_rotated_logs(data):
    report = json.loads(interop("audit", "--json", "--data", data).stdout)
    assert (report["searches"], report["outside"], report["unreadable"]) == (4, 3, 1)
    clients = [(item["software"], item["outside"]) for item in report["clients"]]
    assert clients == [(MARKUP, 2), ("Old", 1), ("Sound", 0)]
    (sent,) = report["clients"][0]["combinations"]
    assert (sent["attributes"], sent["searches"], sent["refused"]) == ("1=4", 2, 1)


def test_the_audit_begins_on_a_day_and_shows_no_terms_or_controls(data):
    text = interop("audit", "--since", "2026-03-02", "--data", data).stdout
    assert "2 of 3 searches, from 1 of 2 clients" in text
    assert not any(item in text for item in ("Old", "private", "\x1b"))


def test_the_audit_needs_a_data_directory(tmp_path):
    assert interop("audit", "--data", tmp_path / "absent").exit_code == 2
    assert "no searches" in interop("audit", "--data", tmp_path).stdout


def test_a_page_stands_alone_has_a_chart_and_keeps_text_as_text(data):
    done = interop("audit", "--output", data / "audit.html", "--data", data)
    assert done.stdout.startswith("Outside the profile: 3 of 4")
    page = lxml.html.parse(data / "audit.html").getroot()
    assert not page.xpath("//script | //*[@src] | //*[@href and not(starts-with(@href, '#'))]")
    assert "<script>alert(1)</script>" in page.text_content()
    widths = [float(item) for item in page.xpath("//svg/rect[title]/@width")]
    assert widths == [0, 520, 0, 260, 260, 0]
