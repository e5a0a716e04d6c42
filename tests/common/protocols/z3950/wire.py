"""A client that sends exactly the APDUs that a test chooses."""

import socket

from common.asn1.ber import BerFramer
from common.model.oids import Syntax
from common.protocols.z3950.records import read_entries
from common.protocols.z3950.rpn import write_query
from common.protocols.z3950.vocabulary import APDU, Option
from common.query.pqf import parse

SERIAL = ~Option.CONCURRENT_OPERATIONS


def init(**fields):
    sizes = {"preferredMessageSize": 1 << 20, "exceptionalRecordSize": 1 << 20}
    return "initRequest", {"protocolVersion": 0b111, "options": SERIAL, **sizes, **fields}


def search(pqf="water", **fields):
    return "searchRequest", {
        "smallSetUpperBound": 0,
        "largeSetLowerBound": 1,
        "mediumSetPresentNumber": 0,
        "replaceIndicator": True,
        "resultSetName": b"default",
        "databaseNames": [b"Default"],
        "preferredRecordSyntax": Syntax.MARC21,
        "query": write_query(parse(pqf), None),
        **fields,
    }


def present(start=1, count=1, **fields):
    span = {"resultSetStartPoint": start, "numberOfRecordsRequested": count}
    return "presentRequest", {"resultSetId": b"default", **span, **fields}


def cancel(**fields):
    return "triggerResourceControlRequest", {"requestedAction": 3, **fields}


def records(response):
    return read_entries(response.get("records", ("", []))[1], "", None)


def condition(response):
    kind, diagnostic = response["records"]
    assert kind == "nonSurrogateDiagnostic"
    return diagnostic["condition"]


def first_condition(diagnostics):
    return diagnostics[0][1]["condition"]


class Wire:
    def __init__(self, port, tls=None):
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=30)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_hostname="127.0.0.1")
        self._framer = BerFramer()

    def send(self, *apdus):
        self.socket.sendall(b"".join(a if isinstance(a, bytes) else APDU.encode(a) for a in apdus))

    def read(self):
        """The next APDU, or None at the end of the stream."""
        while (data := self._framer.next(1 << 30, 100, 1 << 30)) is None:
            if not (received := self.socket.recv(1 << 16)):
                return None
            self._framer.feed(received)
        return APDU.decode(data)

    def ask(self, apdu):
        self.send(apdu)
        kind, fields = self.read()
        assert kind == apdu[0].replace("Request", "Response"), fields
        return fields

    def read_close(self):
        """The reason and message of the Close that must come next, and last."""
        kind, fields = self.read()
        assert kind == "close"
        assert self.read() is None
        return fields["closeReason"], fields.get("diagnosticInformation", b"").decode()

    def close(self):
        self.socket.close()
