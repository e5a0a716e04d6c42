import base64

import pytest
from lxml import etree

from common.model.diagnostics import Condition, Diagnostic
from common.model.query import SortKey
from common.protocols.sru.diagnostics import from_diagnostic
from tests.common.protocols.sru.stub_backend import SruResponse

SRW, OASIS = "http://www.loc.gov/zing/srw/", "http://docs.oasis-open.org/ns/search-ws/"
ANN = "ann", "sécret"
SOAP_1_1 = "http://schemas.xmlsoap.org/soap/envelope/"
SOAP_1_2 = "http://www.w3.org/2003/05/soap-envelope"


def post(site, body, content_type):
    return SruResponse(
        site.http.post(site.url, content=body, headers={"content-type": content_type})
    )


def soap(content, envelope=SOAP_1_1):
    return (
        f'<e:Envelope xmlns:e="{envelope}"><e:Header/><e:Body><!-- a search -->'
        f'<searchRetrieveRequest xmlns="{SRW}">{content}</searchRetrieveRequest>'
        "</e:Body></e:Envelope>"
    )


@pytest.mark.parametrize(
    ("parameters", "root", "version"),
    [
        ({}, f"{{{OASIS}sruResponse}}explainResponse", None),
        ({"query": "cat"}, f"{{{OASIS}sruResponse}}searchRetrieveResponse", None),
        ({"scanClause": "cat"}, f"{{{OASIS}scan}}scanResponse", None),
        ({"operation": "explain"}, f"{{{SRW}}}explainResponse", "1.2"),
        ({"version": "1.1", "query": "cat"}, f"{{{SRW}}}searchRetrieveResponse", "1.1"),
    ],
)
def test_the_answer_is_in_the_clients_version(shared_site, parameters, root, version):
    answer = SruResponse(shared_site.get(**parameters))
    assert (answer.root.tag, answer.root.findtext("{*}version")) == (root, version)
    assert not answer.diagnostics


@pytest.mark.parametrize(
    ("parameters", "number", "details"),
    [
        ({"version": "0.9"}, 5, "2.0"),
        ({"operation": "update"}, 4, "update"),
        ({"query": ""}, 7, "query"),
        ({"query": ["a", "b"]}, 6, "query"),
        ({"colour": "red"}, 8, "colour"),
        ({"startRecord": "0"}, 6, "startRecord"),
        ({"startRecord": "²"}, 6, "startRecord"),
        ({"startRecord": "26"}, 61, "26"),
        ({"maximumRecords": "-1"}, 6, "maximumRecords"),
        ({"maximumRecords": "9" * 5_000}, 6, "maximumRecords"),
        ({"recordSchema": "<\x01>"}, 66, "<\ufffd>"),
        ({"recordPacking": "zip"}, 71, "zip"),
        ({"queryType": "sql"}, 11, "sql"),
        ({"renderedBy": "server"}, 6, "renderedBy"),
        ({"query": "cat sortBy dc.title", "sortKeys": "dc.date"}, 6, "sortKeys"),
        ({"stylesheet": "data:text/xml,x"}, 111, "data:text/xml,x"),
        ({"query": "dc.colour = red"}, 16, "dc.colour"),
        ({"query": "cat and"}, 10, "expected a term at character 8"),
        ({"x-pquery": "@and cat"}, 10, "expected a term at character 9"),
        ({"query": "refuse114"}, 16, "why"),
        ({"query": "refuse9999"}, 1, str(Diagnostic(9999, "why"))),
        ({"query": "cql.resultSetId = sru1"}, 51, "sru1"),
    ],
)
def test_a_bad_request_gets_its_numbered_diagnostic(shared_site, parameters, number, details):
    answer = shared_site.search(**{"query": "cat"} | parameters)
    assert (answer.diagnostics, answer.one("details")) == ([number], details)
    assert answer.response.status_code == 200


def test_every_refusal_of_a_search_has_a_number_of_its_own():
    searching = [code for code in Condition if 3 <= code <= 14 or 107 <= code <= 132]
    assert [code for code in searching if from_diagnostic(Diagnostic(code)).number == 1] == []


@pytest.mark.parametrize(
    "parameters",
    [
        {"query": "dog"},
        {"query": "dog", "startRecord": 11},
        {"query": "cat", "maximumRecords": 0},
        {"query": "cat", "maximumRecords": 10**12},
        {"query": "cat", "sortKeys": "", "recordSchema": "", "x-anything": "1", "_": "17"},
        {"query": "cat?", "queryType": "searchTerms", "version": "2.0", "recordPacking": "packed"},
    ],
)
def test_an_ordinary_request_gets_no_diagnostic(shared_site, parameters):
    assert shared_site.search(**parameters).diagnostics == []


def test_a_fault_of_ours_is_not_shown_to_the_client(shared_site):
    answer = shared_site.search("crash")
    assert (answer.response.status_code, answer.diagnostics) == (500, [1])
    assert "secret" not in answer.response.text


def test_a_string_packed_record_is_the_same_xml(shared_site):
    assert shared_site.search('"cat 7"', recordPacking="string").one("recordData") == "<r>cat 7</r>"
    answer = SruResponse(shared_site.get(query='"cat 7"', recordXMLEscaping="string"))
    assert (answer.one("recordXMLEscaping"), answer.one("recordData")) == ("string", "<r>cat 7</r>")


def test_a_record_with_no_namespace_keeps_none(shared_site):
    assert shared_site.search('"cat 7"').root.findtext(".//r") == "cat 7"


def test_the_response_is_well_formed_whatever_a_record_holds(site):
    site.backend.records = [
        b'<?xml version="1.0" encoding="ISO-8859-1"?>\n<r>cat \xe9</r>',
        b"<r>cat \x1b\xff&#1;&#233;</r>",
        b"<r>cat</zs:recordData>",
        b'<!DOCTYPE r [<!ENTITY e "x">]><r>cat &e;</r>',
        Diagnostic(1028),
        b"<r>cat</r>",
    ]
    answer = site.search("cat")
    assert answer.all("r") == ["cat é", "cat \ufffd\ufffd\ufffdé", "cat"]
    assert answer.diagnostics == [63, 63, 65]
    assert answer.all("recordPosition") == list("123456")


def test_a_stylesheets_address_cannot_break_out(shared_site):
    answer = shared_site.search("cat", stylesheet='a"?><b>.xsl')
    assert answer.root.getprevious().text == 'type="text/xsl" href="a&quot;?&gt;&lt;b&gt;.xsl"'


def test_sort_keys_reach_the_backend(site):
    site.search("cat sortBy dc.date/descending")
    site.search("cat", sortKeys="dc.date,,0")
    assert [sort for _, sort in site.backend.searches] == [(SortKey(31, True),)] * 2


@pytest.mark.parametrize(
    ("body", "content_type"),
    [
        ("query=%C3%A9", "application/x-www-form-urlencoded"),
        ("query=%E9", "application/x-www-form-urlencoded"),
        ("query=%82", "application/x-www-form-urlencoded; charset=cp850"),
        (soap("<query>é</query><extraRequestData><x>1</x></extraRequestData>"), "text/xml"),
        (soap("<pQuery>é</pQuery>", SOAP_1_2), "application/soap+xml"),
        (soap("<query>é</query>").encode("latin-1"), "text/xml; charset=ISO-8859-1"),
    ],
)
def test_a_posted_term_arrives_as_it_was_meant(shared_site, body, content_type):
    answer = post(shared_site, body, content_type)
    assert answer.one("numberOfRecords") == "0"
    assert shared_site.backend.searches.pop()[0].text == "é"
    assert answer.root.tag.endswith("Envelope") == ("Envelope" in str(body))


@pytest.mark.parametrize(
    "body", ["<a>", "<a/>", '<!DOCTYPE e [<!ENTITY c "cat">]>' + soap("<query>&c;</query>")]
)
def test_what_is_not_plain_soap_gets_a_fault(shared_site, body):
    answer = post(shared_site, body, "text/xml")
    assert (answer.response.status_code, answer.one("faultcode")) == (500, "SOAP-ENV:Client")


@pytest.mark.parametrize(
    "content_type", ["application/json", "application/x-www-form-urlencoded; charset=zlib"]
)
def test_a_body_of_another_type_is_refused(shared_site, content_type):
    assert post(shared_site, "query=a", content_type).response.status_code == 415


def test_a_scan_gives_terms_around_its_start(shared_site):
    answer = SruResponse(shared_site.get(scanClause="title=a", maximumTerms=3, responsePosition=2))
    assert answer.all("value") == ["a-1", "a0", "a1"]
    assert answer.all("displayTerm") == ["A-1", "A0", "A1"]
    assert SruResponse(shared_site.get(scanClause="a", responsePosition=22)).diagnostics == [120]
    assert SruResponse(shared_site.get(scanClause="a", maximumTerms=1_001)).diagnostics == [121]


def test_explain_lists_what_the_backend_has_and_nothing_else(shared_site):
    answer = SruResponse(shared_site.get())
    names = [(each.get("set"), each.text) for each in answer.root.iter("{*}name")]
    assert names == [("dc", "title"), ("bath", "title"), ("local", "title"), ("local", "shelf")]
    assert (answer.one("port"), answer.one("database")) == (str(shared_site.port), "sru/Default")
    assert b'name="marcxml"' in etree.tostring(answer.root)
    assert SruResponse(shared_site.http.get(shared_site.url + "2")).diagnostics == [235]


def test_only_anonymous_answers_are_shared_with_other_sites(shared_site):
    header = "access-control-allow-origin"
    assert shared_site.get(query="cat").headers[header] == "*"
    by_url = shared_site.get(query="cat", **{"x-username": "bob", "x-password": "other"})
    for private in (shared_site.get(query="cat", auth=ANN), by_url):
        assert header not in private.headers
        assert SruResponse(private).one("numberOfRecords") == "25"
        assert "other" not in private.text
    allowed = shared_site.http.options(shared_site.url).headers["access-control-allow-headers"]
    assert "authorization" not in allowed.lower()


def test_bad_credentials_are_challenged_and_never_taken_as_anonymous(shared_site):
    for header in ("Basic !!!", "Bearer abc", "Basic YW5uOm5v"):
        response = shared_site.http.get(shared_site.url, headers={"authorization": header})
        assert (response.status_code, SruResponse(response).diagnostics) == (401, [3])
        assert response.headers["www-authenticate"].startswith("Basic ")


def test_too_many_parameters_are_refused(shared_site):
    assert shared_site.search("cat", **{f"x-{n}": "1" for n in range(101)}).diagnostics == [8]


def test_basic_credentials_may_be_in_latin_1(shared_site):
    header = b"Basic " + base64.b64encode(":".join(ANN).encode("latin-1"))
    response = shared_site.http.get(
        f"{shared_site.url}?query=cat", headers={"authorization": header}
    )
    assert SruResponse(response).one("numberOfRecords") == "25"
