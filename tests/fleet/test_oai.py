"""OAI-PMH on a real fleet, through other people's harvesters."""

import csv
import io
import os
import re
import subprocess

import httpx
import pytest
from sickle import Sickle

from tests.support.admin import book
from tests.support.fleet import amicus, load, running_fleet
from tests.support.needs import program
from tests.support.oai import OaiResponse
from tests.support.waiting import wait_until

BOOKS = 250
PASSWORD = "open-sesame"
PREFIX = "oai:library.example.org:"
SETTINGS = (
    'access.anonymous_databases = ["Default", "Changing"]\n'
    'aliases = {Books.database = "Default", Office.database = "Private"}\n'
    'oai = {repository_identifier = "library.example.org", admin_email = "systems@example.org"}\n'
)


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    data = tmp_path_factory.mktemp("oai")
    books = [book(number, f"Rêve {number}") for number in range(BOOKS + 1)]
    load(data, *books, book("hidden", "Secret", "942 __ $n1"))
    amicus("delete", 0, data=data)
    load(data, book(1), book(2), book(3), database="Private")
    load(data, book(1), book(2), database="Changing")
    (data / "amicus.toml").write_text(SETTINGS)
    accounts = {"ann": ("--records-per-present", 2), "sam": ("--privilege", "staff")}
    for name, flags in accounts.items():
        amicus("user", "add", name, "--password-stdin", *flags, data=data, input=PASSWORD)
    with (
        running_fleet(data, "--piq", "1", "--mire", "1") as fleet,
        httpx.Client(base_url=fleet.url, trust_env=False, timeout=60) as fleet.http,
    ):
        yield fleet


@pytest.fixture(autouse=True)
def _no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


def identify(fleet, database="Default", **options):
    return fleet.http.get(f"/oai/{database}?verb=Identify", **options)


def test_the_banner_has_an_address_that_describes_the_repository(fleet):
    url = re.search(r"OAI-PMH +(\S+)", fleet.output())[1]
    response = fleet.http.get(url)
    identity = OaiResponse(response.content)
    assert response.headers["content-type"] == "text/xml; charset=utf-8"
    assert identity.text("//o:baseURL") == f"{fleet.url}/oai/Default"
    assert identity.text("//o:adminEmail") == "systems@example.org"


def test_behind_a_reverse_proxy_the_base_url_is_the_public_one(fleet):
    headers = {"Host": "library.example.org", "X-Forwarded-Proto": "https"}
    identity = OaiResponse(identify(fleet, headers=headers).content)
    assert identity.text("//o:baseURL") == "https://library.example.org/oai/Default"


@pytest.mark.parametrize(("method", "prefix"), [("GET", "marc21"), ("POST", "oai_dc")])
def test_sickle_harvests_every_public_record_and_deletion(fleet, method, prefix):
    sickle = Sickle(f"{fleet.url}/oai/Default", http_method=method)
    *records, deletion = sickle.ListRecords(metadataPrefix=prefix)
    assert (deletion.deleted, deletion.header.identifier) == (True, f"{PREFIX}default/0")
    assert [it.header.identifier for it in records] == [
        f"{PREFIX}default/{number}" for number in range(1, BOOKS + 1)
    ]
    one = sickle.GetRecord(identifier=records[6].header.identifier, metadataPrefix="oai_dc")
    assert one.metadata["title"] == ["Rêve 7"]
    assert len(list(sickle.ListIdentifiers(metadataPrefix=prefix))) == BOOKS + 1
    assert prefix in [it.metadataPrefix for it in sickle.ListMetadataFormats()]


def test_perls_harvester_does_too(fleet):
    command = [program("oai_pmh"), "--metadataPrefix", "marc21", f"{fleet.url}/oai/Default"]
    output = subprocess.check_output(command, env={"PATH": os.environ["PATH"]}, timeout=120)
    assert len(set(re.findall(rb"identifier: (\S+)", output))) == BOOKS + 1
    assert output.count(b"status: deleted") == 1


def test_a_harvest_from_the_last_response_date_has_the_changes_since(fleet):
    def headers(**arguments):
        arguments |= {"verb": "ListIdentifiers", "metadataPrefix": "marc21"}
        return OaiResponse(fleet.http.get("/oai/Changing", params=arguments).content)

    loaded = headers().text("//o:datestamp")
    since = wait_until(lambda: (now := headers().text("o:responseDate")) > loaded and now, "time")
    load(fleet.data, book(1), book(3), database="Changing")
    fleet.amicus("delete", 2, "--database", "Changing")
    assert headers(**{"from": since}).numbers == [f"{PREFIX}changing/3", f"-{PREFIX}changing/2"]


def test_only_staff_harvest_a_suppressed_record(fleet):
    arguments = {"identifier": f"{PREFIX}default/hidden", "metadataPrefix": "marc21"}
    errors = [
        OaiResponse(
            fleet.http.post("/oai", data={"verb": "GetRecord", **arguments}, auth=auth).content
        ).error
        for auth in (None, ("ann", PASSWORD), ("sam", PASSWORD))
    ]
    assert errors == ["idDoesNotExist", "idDoesNotExist", ""]


@pytest.mark.parametrize("name", ["Private", "Office"])
def test_a_hidden_database_looks_absent(fleet, name):
    hidden, absent = identify(fleet, name), identify(fleet, "Nowhere")
    assert (hidden.status_code, absent.status_code) == (404, 404)
    assert hidden.text == absent.text.replace("Nowhere", name)
    assert identify(fleet, name, auth=("sam", PASSWORD)).status_code == 200


def test_an_alias_in_any_case_has_identifiers_of_its_own_name(fleet):
    header = Sickle(f"{fleet.url}/oai/BOOKS/").ListIdentifiers(metadataPrefix="marc21").next()
    assert header.identifier == f"{PREFIX}books/1"


def test_an_accounts_limit_sizes_its_pages_and_its_records_are_billed(fleet):
    sickle = Sickle(f"{fleet.url}/oai/Private", auth=("ann", PASSWORD))
    records = sickle.ListRecords(metadataPrefix="marc21")
    assert len(records.oai_response.xml.findall(".//{*}metadata")) == 2
    assert len(list(records)) == 3

    def billed():
        rows = csv.DictReader(io.StringIO(fleet.amicus("usage", "--csv").stdout))
        return [(row["searches"], row["records"]) for row in rows if row["account"] == "ann"]

    assert wait_until(lambda: billed() == [("1", "3")], "the usage")


def test_what_the_protocol_has_no_code_for_gets_an_http_status(fleet):
    assert identify(fleet, "ANY").status_code == 404
    assert identify(fleet, auth=("sam", "wrong")).status_code == 401
    assert identify(fleet, headers={"Authorization": "Bearer x"}).status_code == 401
    assert fleet.http.post("/oai/Default", json={"verb": "Identify"}).status_code == 415
    assert fleet.http.post("/oai/Default", content=b"a" * 5_000_000).status_code == 413


def test_a_closed_catalogue_asks_for_credentials(fleet):
    try:
        fleet.reload(SETTINGS + "access.anonymous = false\n")
        wait_until(lambda: identify(fleet).status_code == 401, "the catalogue to close")
        assert identify(fleet).headers["www-authenticate"].startswith("Basic")
        signed_in = identify(fleet, auth=("sam", PASSWORD))
        assert (signed_in.status_code, "no-store" in signed_in.headers["cache-control"]) == (200, 1)
    finally:
        fleet.reload(SETTINGS)
        wait_until(lambda: identify(fleet).status_code == 200, "the catalogue to open")


def test_a_harvester_is_told_when_to_try_again_if_no_worker_answers(fleet):
    try:
        fleet.reload(SETTINGS + "limits.search_seconds = 0.2\n")
        with fleet.suspended("mire"):
            response = wait_until(lambda: (it := identify(fleet)).status_code != 200 and it, "503")
        assert (response.status_code, response.headers["retry-after"]) == (503, "10")
    finally:
        fleet.reload(SETTINGS)
