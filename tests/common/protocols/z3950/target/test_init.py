import pytest

from common.asn1.codec import octet_aligned
from common.model.diagnostics import Condition
from common.protocols.z3950 import charsets
from common.protocols.z3950.records import read_init_diagnostic
from common.protocols.z3950.vocabulary import CloseReason, Option
from tests.common.protocols.z3950.wire import condition, init, present, records, search
from tests.support.waiting import wait_until


def term(data, database=b"Default", kind="general"):
    operand = {"attributes": [], "term": (kind, data)}
    query = ("type1", {"attributeSet": "1.2.840.10003.3.1", "rpn": ("op", ("attrTerm", operand))})
    return search(query=query, databaseNames=[database])


@pytest.mark.parametrize(
    ("proposed", "agreed"), [(0b1, 0b11), (0b11, 0b11), (0b100, 0b111), (0b11111, 0b111)]
)
def test_the_highest_common_version_is_agreed(dial, proposed, agreed):
    assert dial().ask(init(protocolVersion=proposed))["protocolVersion"] == agreed


def test_a_client_with_no_version_in_common_is_refused(dial):
    assert not dial().ask(init(protocolVersion=0b1000))["result"]


def test_only_options_that_were_proposed_and_are_offered_are_agreed(dial):
    segmentation = 1 << 11
    response = dial().ask(init(options=int(Option.SEARCH | Option.SCAN) | segmentation | 1 << 40))
    assert response["options"] == Option.SEARCH | Option.SCAN
    old = dial().ask(init(protocolVersion=0b11, options=Option.CONCURRENT_OPERATIONS))
    assert old["options"] == 0


@pytest.mark.parametrize(
    ("proposed", "agreed"),
    [
        ((100, 200), (100, 200)),
        ((200, 100), (100, 100)),
        ((0, 0), (16 << 20, 16 << 20)),
        ((64 << 20, 64 << 20), (16 << 20, 16 << 20)),
    ],
)
def test_sizes_are_held_to_the_limit(dial, proposed, agreed):
    response = dial().ask(init(preferredMessageSize=proposed[0], exceptionalRecordSize=proposed[1]))
    assert (response["preferredMessageSize"], response["exceptionalRecordSize"]) == agreed


@pytest.mark.parametrize(
    ("sent", "user"),
    [
        (("open", "ada/s3cret/é"), "ada"),
        (
            (
                "idPass",
                {"groupId": "staff", "userId": "ada", "password": "s3cret/é".encode("latin-1")},
            ),
            "ada",
        ),
        (("anonymous", None), None),
        (("open", ""), None),
        (("idPass", {}), None),
    ],
)
def test_credentials_reach_the_backend(connect, backend, sent, user):
    connect(idAuthentication=sent, implementationName="Koha")
    client = backend.sessions[0].client
    assert (client.address, client.user, client.software) == ("127.0.0.1", user, "Koha")


@pytest.mark.parametrize(
    "sent",
    [
        ("open", "ada/wrong"),
        ("open", "ada"),
        ("open", "a" * 5_000),
        ("other", octet_aligned("1.2.3", b"x")),
    ],
)
def test_a_refused_init_says_why_and_nothing_behind_it_is_run(dial, backend, sent):
    wire = dial()
    wire.send(init(idAuthentication=sent, options=~Option(0)), search(referenceId=b"1"))
    _, response = wire.read()
    assert not response["result"]
    assert read_init_diagnostic(response).code == Condition.BAD_USER_ID_OR_PASSWORD
    assert wire.read() is None
    assert backend.calls == []


@pytest.mark.parametrize(
    ("proposed", "data"),
    [
        (None, "rêver".encode()),
        (None, "rêver".encode("latin-1")),
        ("utf-8", "rêver".encode()),
        ("marc-8", b"r\xe3ever"),
        ("marc-8", "rêver".encode()),
        ("ISO-8859-1", "rêver".encode("latin-1")),
        ("macintosh", "rêver".encode("mac-roman")),
        ("windows-1251", "мир".encode("cp1251")),
    ],
)
def test_a_term_is_read_in_the_negotiated_set_or_else_by_its_bytes(connect, proposed, data):
    wire = connect(otherInfo=charsets.write_proposal(proposed, None))
    assert wire.ask(term(data))["resultCount"] == 1
    assert wire.ask(term(data, kind="characterString"))["resultCount"] == 1


def test_a_term_that_is_not_in_the_negotiated_set_is_refused(connect):
    wire = connect(otherInfo=charsets.write_proposal("utf-8", None))
    assert condition(wire.ask(term(b"r\xeaver"))) == Condition.MALFORMED_SEARCH_TERM


@pytest.mark.parametrize("proposed", [None, "utf-8"])
def test_an_alias_fixes_the_set_of_its_terms(connect, proposed):
    wire = connect(otherInfo=charsets.write_proposal(proposed, None))
    assert wire.ask(term("мир".encode("koi8-r"), b"Russian"))["resultCount"] == 1


@pytest.mark.parametrize("proposed", ["klingon", "utf-16", "rot13", "idna", "x" * 500])
def test_a_set_that_cannot_be_used_is_not_selected(dial, proposed):
    response = dial().ask(init(otherInfo=charsets.write_proposal(proposed, "ger")))
    assert response["result"]
    assert charsets.read_selection(response) == (None, None, "en")


def test_records_come_in_the_negotiated_set_and_language(connect, backend):
    wire = connect(otherInfo=charsets.write_proposal("marc-8", "fre"))
    wire.ask(search("tremblay"))
    assert b"R\xe3ever" in records(wire.ask(present()))[0].data
    assert backend.calls[-1][-1].language == "fr"


def test_addinfo_is_ascii_in_version_2_and_any_text_in_version_3(connect):
    request = search(databaseNames=["Québec中"])
    old = connect(protocolVersion=0b11).ask(request)
    assert old["records"][1]["addinfo"] == ("v2Addinfo", b"Quebec?")
    assert connect().ask(request)["records"][1]["addinfo"] == ("v3Addinfo", "Québec中".encode())


def test_close_is_answered_and_ends_the_session(connect, backend):
    wire = connect()
    wire.send(("close", {"closeReason": 0, "referenceId": b"bye"}))
    assert wire.read() == ("close", {"closeReason": 0, "referenceId": b"bye"})
    assert wire.read() is None
    wait_until(lambda: backend.sessions[0].closed)


def test_nothing_may_come_before_init(dial):
    wire = dial()
    wire.send(search())
    assert wire.read_close() == (CloseReason.PROTOCOL_ERROR, "searchRequest came before Init")


@pytest.mark.parametrize(
    "sent",
    [
        init(),
        ("sortResponse", {"sortStatus": 0}),
        ("deleteResultSetRequest", {"deleteFunction": 9}),
        b"\x16\x03\x01\x7f",
        b"\xb6\x03\x01\x02\x03",
        b"\xbf\x63\x00",
    ],
)
def test_a_protocol_error_gets_close_after_the_answers_that_were_due(connect, sent):
    wire = connect()
    wire.send(search(), sent)
    assert wire.read()[1]["resultCount"] == 26
    reason, message = wire.read_close()
    assert reason == CloseReason.PROTOCOL_ERROR
    assert message
