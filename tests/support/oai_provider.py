"""An OAI-PMH provider on loopback. Its protocol is oai_repo's, and a test can spoil any answer."""

import re
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread
from urllib.parse import parse_qsl, urlsplit

import oai_repo
from lxml import etree

from common.marc.marcxml import MARCXML, to_marcxml

OAI = "{http://www.openarchives.org/OAI/2.0/}"
SECONDS, DAYS = "YYYY-MM-DDThh:mm:ssZ", "YYYY-MM-DD"


@dataclass
class Answer:
    body: bytes = b""
    status: int = 200
    headers: dict = field(default_factory=dict)


def become(**values):
    return lambda answer: vars(answer).update(values)


def edit(pattern, replacement):
    def action(answer):
        answer.body, count = re.subn(pattern, replacement, answer.body, count=1, flags=re.DOTALL)
        assert count

    return action


def refuse(code, status=200):
    def action(answer):
        edit(rb"<ListRecords>.*</ListRecords>", b'<error code="%b">Why</error>' % code)(answer)
        answer.status = status

    return action


class Provider(oai_repo.DataInterface):
    """Records by key, on a clock of its own that is years behind ours.

    The clock moves a minute at each change and request. The list is in the order of last change,
    and oai_repo's tokens count from its start. `spoil(arguments, answer)` may alter an answer.
    """

    limit = 3

    def __init__(self):
        self.now = datetime(2020, 3, 1, 12, tzinfo=UTC)
        self.granularity, self.deleted_record = SECONDS, "persistent"
        self.formats = {"oai_dc": "http://www.openarchives.org/OAI/2.0/oai_dc/", "marc21": MARCXML}
        self.entries, self.requests, self.headers = {}, [], []
        self.spoil = lambda arguments, answer: None
        self.url = None

    def put(self, key, stored, sets=()):
        """Add or change a record, or with None delete it."""
        self.now += timedelta(minutes=1)
        self.entries.pop(identifier := f"oai:library.example:{key}", None)
        if stored or self.deleted_record != "no":
            self.entries[identifier] = self.now, stored, sets

    def lists(self):
        """The arguments of each request that began a list."""
        return [arguments for arguments in self.requests if "metadataPrefix" in arguments]

    def on_page(self, number, action, times=1):
        """Call `action(answer)` the next times that this page of a list is asked for."""
        left = [times]

        def spoil(arguments, answer):
            cursor = etree.fromstring(answer.body).xpath("string(//@cursor)") or 0
            is_page = arguments["verb"] == "ListRecords" and int(cursor) // self.limit + 1 == number
            if is_page and left[0]:
                left[0] -= 1
                action(answer)

        self.spoil = spoil

    def answer(self, arguments):
        self.requests.append(arguments)
        self.now += timedelta(minutes=1)
        known = {name: value for name, value in arguments.items() if name != "apikey"}
        root = etree.fromstring(bytes(oai_repo.OAIRepository(self).process(known)))
        root.find(f"{OAI}responseDate").text = f"{self.now:%Y-%m-%dT%H:%M:%SZ}"
        for marker in list(root.iter("{*}gone")):  # oai_repo cannot write a deleted record
            record = marker.getparent().getparent()
            record.remove(marker.getparent())
            record[0].set("status", "deleted")
        answer = Answer(etree.tostring(root, encoding="UTF-8", xml_declaration=True))
        self.spoil(arguments, answer)
        return answer

    def get_identify(self):
        return oai_repo.Identify(
            repository_name="A library",
            base_url="http://library.example/oai",
            admin_email=["systems@library.example"],
            earliest_datestamp="2000-01-01T00:00:00Z"[: len(self.granularity)],
            deleted_record=self.deleted_record,
            granularity=self.granularity,
        )

    def get_metadata_formats(self, identifier=None):
        return [
            oai_repo.MetadataFormat(prefix, f"{namespace}.xsd", namespace)
            for prefix, namespace in self.formats.items()
        ]

    def get_record_header(self, identifier):
        stamp, _, sets = self.entries[identifier]
        return oai_repo.RecordHeader(identifier, stamp, list(sets))

    def get_record_metadata(self, identifier, metadataprefix):
        stored = self.entries[identifier][1]
        return etree.fromstring(to_marcxml(stored)) if stored else etree.Element("gone")

    def get_record_abouts(self, identifier):
        return []

    def list_identifiers(self, prefix, filter_from, filter_until, filter_set, cursor):
        found = [
            identifier
            for identifier, (stamp, _, sets) in self.entries.items()
            if (not filter_from or stamp >= filter_from) and (not filter_set or filter_set in sets)
        ]
        return found[cursor : cursor + self.limit], len(found), None


@contextmanager
def running_provider():
    provider = Provider()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            provider.headers.append(self.headers)
            answer = provider.answer(dict(parse_qsl(urlsplit(self.path).query)))
            headers = {"Content-Type": "text/xml", "Content-Length": len(answer.body)}
            with suppress(ConnectionError):
                self.send_response_only(answer.status)
                for name, value in (headers | answer.headers).items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(answer.body)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        provider.url = f"http://127.0.0.1:{server.server_port}/oai"
        thread = Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        try:
            yield provider
        finally:
            server.shutdown()
            thread.join()
