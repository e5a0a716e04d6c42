import pytest

from common.records.builder import build_record
from services.mire import history
from tests.support.admin import Library, book
from tests.support.needs import shared
from tests.support.oai import PREFIX, Harvester
from tests.support.records import AUTHORITY, HOLDINGS, record

LIST = "verb=ListRecords&metadataPrefix=marc21"
GET = "verb=GetRecord&metadataPrefix=marc21&identifier="
FORMATS = ("marc21", "marcxchange", "oai_dc")
ERRORS = {
    "badVerb": ["", "junk", "verb=", "verb=identify", "verb=Identify&verb=Identify", "verb=%FF%00"],
    "badArgument": [
        "verb=Identify&metadataPrefix=marc21",
        "verb=Identify&resumptionToken=a",
        "verb=Identify&%00%3C=1",
        "verb=Identify" + "&a=1" * 200,
        "verb=GetRecord&metadataPrefix=marc21",
        "verb=GetRecord&identifier=oai:a.b:c",
        GET,
        "verb=ListRecords",
        "verb=ListIdentifiers&from=2020-01-01",
        "verb=ListRecords&metadataPrefix=a+b",
        f"{LIST}&metadataPrefix=marc21",
        f"{LIST}&resumptionToken=a",
        f"{LIST}&set=a%20b",
        f"{LIST}&from=",
        f"{LIST}&from=2020",
        f"{LIST}&from=2020-02-30",
        f"{LIST}&from=0000-01-01",
        f"{LIST}&from=2020-01-01T00:00:00",
        f"{LIST}&from=2020-01-01T00:00:00.5Z",
        f"{LIST}&until=2020-01-01T00:00:00%2B01:00",
        f"{LIST}&from=2020-01-02&until=2020-01-01",
        f"{LIST}&from=2020-01-01&until=2021-01-01T00:00:00Z",
        "verb=ListRecords&metadataPrefix=mods&set=a&from=junk",
    ],
    "badResumptionToken": [
        "verb=ListRecords&resumptionToken=junk%01%22",
        "verb=ListIdentifiers&resumptionToken=marc21...1.1.00000000",
        "verb=ListSets&resumptionToken=a",
    ],
    "cannotDisseminateFormat": [
        "verb=ListIdentifiers&metadataPrefix=MARC21",
        f"verb=GetRecord&metadataPrefix=mods&identifier={PREFIX}1",
    ],
    "idDoesNotExist": [
        f"{GET}{PREFIX}99",
        f"{GET}1",
        f"{GET}not%22a%20uri%25zz%23%23",
        f"verb=ListMetadataFormats&identifier={PREFIX}99",
    ],
    "noRecordsMatch": [f"{LIST}&until=0001-01-01", f"{LIST}&from=9999-12-31T23:59:59Z"],
    "noSetHierarchy": ["verb=ListSets", f"{LIST}&set=a:b"],
}
BAD_REQUESTS = [(code, form) for code, forms in ERRORS.items() for form in forms]


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    made = Library(tmp_path_factory.mktemp("oai"))
    made.load(
        book(1, "Rêver <à> Montréal & \x0b cats"),
        record("001 h1", "004 1", "852 0_ $bStacks$hPS8000", leader=HOLDINGS),
        *(book(number) for number in range(2, 7)),
        record("001 n1", "100 1_ $aRoy, Gabrielle", leader=AUTHORITY),
    )
    made.run("delete", 3)
    unimarc = record(
        "001 u1",
        "100 __ $a20000101d2000    m  y0frey50      ba",
        "200 1_ $aLes misérables",
        leader="00000nam0 2200000   450 ",
    )
    made.load(unimarc, flags=("--database", "French"))
    return made


@pytest.mark.parametrize(("code", "form"), BAD_REQUESTS)
def test_a_bad_request_gets_the_standards_code(library, code, form):
    response = Harvester(library).send(form)
    assert response.error == code
    assert bool(response.all("o:request/@*")) == (code not in ("badVerb", "badArgument"))


def test_elements_come_in_the_order_that_the_standard_gives(library):
    harvester = Harvester(library, page=2)
    page = harvester.pages()[0]
    assert page.children("/o:OAI-PMH") == "responseDate request ListRecords"
    assert page.children("o:ListRecords") == "record record resumptionToken"
    assert page.children("//o:record") == "header metadata"
    assert page.children("//o:header") == "identifier datestamp"
    formats = harvester.ask("ListMetadataFormats")
    assert formats.children("//o:metadataFormat") == "metadataPrefix schema metadataNamespace"
    assert harvester.ask("Identify").children("o:Identify") == (
        "repositoryName baseURL protocolVersion adminEmail earliestDatestamp deletedRecord "
        "granularity compression description"
    )


@pytest.mark.parametrize("prefix", FORMATS)
def test_metadata_names_the_namespace_and_schema_that_are_listed_for_it(library, prefix):
    harvester = Harvester(library)
    listed = f"//o:metadataFormat[o:metadataPrefix='{prefix}']/*/text()"
    _, schema, namespace = harvester.ask("ListMetadataFormats").all(listed)
    [root] = harvester.get(1, prefix).all("//o:metadata/*")
    assert root.tag.startswith(f"{{{namespace}}}")
    assert root.xpath("@*[local-name()='schemaLocation']") == [f"{namespace} {schema}"]


def test_an_identifier_that_is_no_uri_is_not_repeated(library):
    assert Harvester(library).get("%zz").all("o:request/@*") == ["GetRecord", "marc21"]


@pytest.mark.parametrize("name", ["unimarc/bnf-utf8.mrc", "marc8/multiscript-oclc.mrc"])
def test_real_records_are_valid_in_every_format(tmp_path, name):
    library = Library(tmp_path)
    library.run("load", shared(f"corpus/formats/{name}"))
    for prefix in FORMATS:
        pages = Harvester(library).pages(prefix=prefix)
        assert sum(len(page.all("//o:metadata")) for page in pages) == len(library.records())
        for page in pages:
            page.validate_metadata()


def test_identify_gives_a_date_that_no_datestamp_precedes(library):
    harvester = Harvester(library)
    identity = harvester.ask("Identify")
    assert identity.text("//o:earliestDatestamp") == harvester.get(1).text("//o:datestamp")
    assert identity.text("//o:adminEmail") == "postmaster@amicus.invalid"


@pytest.mark.parametrize("number", [1, 3])
def test_a_record_has_every_format_even_once_it_is_deleted(library, number):
    response = Harvester(library).ask("ListMetadataFormats", identifier=f"{PREFIX}{number}")
    assert response.all("//o:metadataPrefix/text()") == list(FORMATS)


def test_a_record_comes_with_its_holdings_and_without_what_xml_cannot_carry(library):
    response = Harvester(library).get(1)
    assert response.text("//marc:datafield[@tag=245]") == "Rêver <à> Montréal & \ufffd cats"
    assert response.text("//marc:datafield[@tag=852]/*[@code='h']") == "PS8000"


def test_a_deleted_record_is_a_header_alone(library):
    response = Harvester(library).get(3)
    assert (response.numbers, response.all("//o:metadata")) == (["-3"], [])


@pytest.mark.parametrize(
    ("database", "prefix", "path", "text"),
    [
        ("French", "marc21", "//marc:datafield[@tag=245]", "Les misérables"),
        ("French", "marcxchange", "//mx:record[@format='UNIMARC']/*[@tag=200]", "Les misérables"),
        ("French", "oai_dc", "//dc:title", "Les misérables"),
        ("Default-authorities", "marc21", "//marc:datafield[@tag=100]", "Roy, Gabrielle"),
        ("Default-authorities", "oai_dc", "//dc:title", "Roy, Gabrielle"),
    ],
)
def test_unimarc_and_authority_records_come_in_each_format(library, database, prefix, path, text):
    [page] = Harvester(library, database).pages(prefix=prefix)
    assert page.text(path) == text


@pytest.mark.parametrize("verb", ["ListRecords", "ListIdentifiers"])
def test_a_list_in_parts_counts_them_and_ends_with_an_empty_token(library, verb):
    pages = Harvester(library, page=2).pages(verb)
    assert [page.numbers for page in pages] == [["1", "2"], ["4", "5"], ["6", "-3"]]
    assert [page.text("//@cursor") for page in pages] == ["0", "2", "4"]
    assert {page.text("//@completeListSize") for page in pages} == {"6"}


def test_a_list_that_fits_one_response_has_no_token(library):
    [page] = Harvester(library, page=6).pages()
    assert page.all("//o:resumptionToken") == []


def test_a_response_ends_with_the_record_that_passes_the_limit_on_bytes(library):
    pages = Harvester(library, max_bytes=256).pages()
    assert [page.numbers for page in pages] == [["1"], ["2"], ["4"], ["5"], ["6"], ["-3"]]


def test_a_token_can_be_used_again_but_not_cut_short_or_at_another_database(library):
    harvester = Harvester(library, page=2)
    first, second, _ = harvester.pages()
    assert harvester.ask("ListRecords", resumptionToken=first.token).body == second.body
    for asked, token in (
        (harvester, first.token[:-1]),
        (Harvester(library, "French"), first.token),
    ):
        assert asked.ask("ListRecords", resumptionToken=token).error == "badResumptionToken"


def test_a_record_that_cannot_be_built_is_named_and_the_rest_arrive(library, monkeypatch):
    build = build_record

    def build_some(stored, *rest):
        return ("", b"<record") if stored in (book(4), book(5)) else build(stored, *rest)

    monkeypatch.setattr(history, "build_record", build_some)
    harvester = Harvester(library, page=2)
    pages = harvester.pages()
    assert [page.numbers for page in pages] == [["1", "2"], ["6", "-3"]]
    assert f"{PREFIX}4" in pages[1].text("//comment()")
    assert harvester.get(4).error == "cannotDisseminateFormat"
