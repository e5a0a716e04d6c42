"""Time the Z39.50 hot path, with no I/O: `python -m bench.codec`."""

import timeit
from collections.abc import Callable
from typing import cast

from pyasn1.codec.ber import decoder

from common.asn1.codec import MAX_DEPTH
from common.model.oids import Syntax
from common.model.retrieval import Piggyback, RecordForm, RetrievedRecord
from common.model.session import Backend
from common.protocols.z3950.charsets import Negotiated
from common.protocols.z3950.origin import requests
from common.protocols.z3950.rpn import read_query
from common.protocols.z3950.target.association import Association
from common.protocols.z3950.target.moulds import recognise
from common.protocols.z3950.target.search import ResponseRecords
from common.protocols.z3950.vocabulary import APDU
from common.query.pqf import parse
from common.runtime.settings.sections import LimitSettings

BATH = "@attr 2=3 @attr 3=3 @attr 4=2 @attr 5=100 @attr 6=1"
RECORDS = [
    RetrievedRecord("Default", Syntax.MARC21.value, bytes(2_000 + extra)) for extra in range(10)
]


def search_request(pqf: str) -> bytes:
    piggyback = Piggyback.first(10, RecordForm(Syntax.MARC21, "F"))
    return APDU.encode(requests.search(["Default"], parse(pqf), "default", True, piggyback, None))


def to_tree(data: bytes) -> object:
    return read_query(APDU.decode(data)[1]["query"], None)


def from_mould(data: bytes) -> object:
    fields = recognise(data, MAX_DEPTH, Negotiated())
    return fields and read_query(fields["query"], None)


def respond(association: Association) -> bytes:
    message = ResponseRecords(association)
    message.add(RECORDS, 1, 10, 500)
    return APDU.encode(
        ("searchResponse", {"resultCount": 500, "searchStatus": True, **message.fields()})
    )


def main() -> None:
    plain, bath = search_request("@attr 1=4 water"), search_request(f"@attr 1=4 {BATH} water")
    association = Association(cast(Backend, None), "", LimitSettings())
    cases: dict[str, Callable[[], object]] = {
        "one-term SearchRequest to a query tree": lambda: to_tree(plain),
        "the same with six attributes": lambda: to_tree(bath),
        "the same from its mould": lambda: from_mould(bath),
        "one-term SearchRequest by pyasn1": lambda: decoder.decode(plain, asn1Spec=APDU.declared),
        "SearchResponse with ten 2 kB records": lambda: respond(association),
    }
    for name, case in cases.items():
        best = min(timeit.repeat(case, number=20, repeat=100)) / 20
        print(f"{best * 1e6:7.1f} µs  {name}")


if __name__ == "__main__":
    main()
