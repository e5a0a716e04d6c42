"""What the BER fuzzer checks: a target and an origin with no I/O, fed any bytes."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from common.asn1.ber import BerError
from common.asn1.codec import Chosen
from common.model.diagnostics import DiagnosticError
from common.model.oids import Syntax
from common.model.query import SortKey, Term
from common.model.retrieval import (
    Database,
    Piggyback,
    RecordForm,
    RecordType,
    RetrievedRecord,
    ScanEntry,
    ScanResult,
    SearchResult,
    ServerDescription,
    UpdateResult,
)
from common.model.session import ClientIdentity, Session
from common.protocols.z3950.origin import requests, responses
from common.protocols.z3950.target.association import Association
from common.protocols.z3950.target.explain import ExplainedBackend
from common.protocols.z3950.target.machine import (
    CANCELLED,
    CancelService,
    EndAssociation,
    NoEvent,
    ServiceRequest,
    TargetMachine,
)
from common.protocols.z3950.vocabulary import APDU
from common.query.pqf import parse
from common.runtime.settings.sections import LimitSettings

RECORDS = (
    RetrievedRecord("Default", Syntax.MARC21, b"m" * 200),
    RetrievedRecord("Default", Syntax.SUTRS, b"text"),
)


class StubBackend(Session):
    """A backend and session that accept everything, at once."""

    async def open(self, client: ClientIdentity) -> "StubBackend":
        return self

    def charset_of(self, database: str) -> str | None:
        return "marc-8" if database == "legacy" else None

    async def search(
        self, *_: Any, piggyback: Piggyback | None = None, **_options: Any
    ) -> SearchResult:
        return SearchResult(2, RECORDS[: piggyback.records_for(2)[0]] if piggyback else ())

    async def present(
        self, name: str, start: int, count: int, form: Any
    ) -> tuple[RetrievedRecord, ...]:
        return RECORDS[:count]

    async def scan(self, databases: Any, start: Term, *_: Any, **_options: Any) -> ScanResult:
        return ScanResult((ScanEntry(start.text, start.text, 1, (start.text,)),), 1)

    async def sort(self, *_: Any, **_options: Any) -> int:
        return 2

    async def delete(self, names: Sequence[str] | None) -> list[bool]:
        return [True for _ in names or ()]

    async def update(self, *_: Any, **_options: Any) -> UpdateResult:
        return UpdateResult("1", "added")

    async def describe(self) -> ServerDescription:
        return ServerDescription((Database("Default", RecordType.BIBLIOGRAPHIC, 2),), ())

    def close(self) -> None:
        pass


def converse(reads: Iterable[bytes]) -> list[Chosen]:
    """What a target answers to these reads."""
    backend = ExplainedBackend(StubBackend())
    target = TargetMachine(Association(backend, "", LimitSettings()))
    sent = []
    for data in reads:
        target.receive(data)
        while (event := target.next_event()) is not NoEvent.NEED_DATA:
            if isinstance(event, ServiceRequest):
                sent.append(_perform(target, event))
            elif isinstance(event, CancelService):
                sent.append(target.refuse(event.request, CANCELLED))
            elif isinstance(event, EndAssociation):
                sent.append(event.close_apdu)
    return [APDU.decode(apdu) for apdu in sent if apdu]


def _perform(target: TargetMachine, request: ServiceRequest) -> bytes:
    try:
        next(request.service.perform(target.association, request.fields).__await__())
    except StopIteration as done:
        return target.answer(request, done.value)
    except DiagnosticError as error:
        return target.refuse(request, error.diagnostic)
    except BerError as error:
        target.close_on_error(error, request)
        return b""
    raise AssertionError("a service waited for something other than the backend")


READERS: dict[str, Any] = {
    "initResponse": responses.init,
    "searchResponse": lambda fields: responses.search(fields, "", "marc-8"),
    "presentResponse": lambda fields: responses.present(fields, 2, "", None),
    "scanResponse": lambda fields: responses.scan(fields, 1, "gbk"),
    "sortResponse": lambda fields: responses.sort(fields, None),
    "deleteResultSetResponse": lambda fields: responses.delete(fields, ["a"], None),
    "extendedServicesResponse": lambda fields: responses.update(fields, "insert", None, None),
}
INIT = APDU.encode(
    requests.init(requests.Proposal("ada", "secret", charset="cp1251", language="fre"))
)


def check(data: bytes) -> None:
    converse([data])
    converse([INIT, data[:7], data[7:]])
    with suppress(BerError, DiagnosticError):  # as a client would take it from a server
        kind, fields = APDU.decode(data)
        if kind in READERS:
            READERS[kind](fields)


def seeds() -> list[bytes]:
    query = parse("@and @attr 1=title a @prox 0 1 1 2 k 2 @attr exp1 1=1 targetinfo @set b")
    form = RecordForm(Syntax.XML, "F", "dc")
    sent = [
        requests.search(["legacy"], query, "a", True, Piggyback.first(2, form), None),
        requests.search(["IR-Explain-1"], Term("databaseinfo"), "a", True, Piggyback(9), None),
        requests.present("a", 1, 2, form, 3, None),
        requests.scan(["Default"], Term("a"), 5, 1, 0, None),
        requests.sort(["a"], "b", [SortKey(4), SortKey("title", missing_value="z")], None),
        requests.delete(["a"], None),
        requests.update("Default", "insert", b"<record/>", "1", None),
        ("resourceReportRequest", {}),
        ("triggerResourceControlRequest", {"requestedAction": 3}),
    ]
    encoded = [INIT, *map(APDU.encode, sent)]
    return encoded + [APDU.encode(answer) for answer in converse(encoded)]
