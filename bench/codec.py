"""Time the derived BER codec beside pyasn1's own, with no I/O: `python -m bench.codec`.

pyasn1's encoder is given objects that are built beforehand, and its decoder's objects are not read,
so the ratios leave out the cost of converting to and from them.
"""

import time
import timeit
from collections.abc import Callable
from functools import partial

from pyasn1.codec.ber import decoder, encoder

from common.asn1.codec import Chosen, octet_aligned
from common.model.oids import Syntax
from common.model.retrieval import Piggyback, RecordForm
from common.protocols.z3950.origin import requests
from common.protocols.z3950.vocabulary import APDU
from common.query.pqf import parse

ROUNDS = 30
BATH_ATTRIBUTES = "@attr 2=3 @attr 3=3 @attr 4=2 @attr 5=100 @attr 6=1"


def search_request(pqf: str) -> Chosen:
    piggyback = Piggyback.first(10, RecordForm(Syntax.MARC21, "F"))
    return requests.search(["Default"], parse(pqf), "default", True, piggyback, None)


def search_response() -> Chosen:
    record = ("retrievalRecord", octet_aligned(Syntax.MARC21, bytes(2_000)))
    return "searchResponse", {
        "resultCount": 500,
        "numberOfRecordsReturned": 10,
        "nextResultSetPosition": 11,
        "searchStatus": True,
        "presentStatus": 0,
        "records": ("responseRecords", [{"name": b"Default", "record": record}] * 10),
    }


def best_microseconds(*calls: Callable[[], object]) -> list[float]:
    """Each call's least CPU time. They take turns, so that noise affects them alike."""
    timers = [timeit.Timer(call, timer=time.process_time) for call in calls]
    rounds = [[timer.timeit(20) / 20 * 1e6 for timer in timers] for _ in range(ROUNDS)]
    return [min(times) for times in zip(*rounds, strict=True)]


def main() -> None:
    apdus = {
        "a one-term SearchRequest": search_request("@attr 1=4 water"),
        "the same with six attributes": search_request(f"@attr 1=4 {BATH_ATTRIBUTES} water"),
        "a SearchResponse with ten 2 kB records": search_response(),
    }
    print("derived µs  pyasn1 µs  ratio")
    for name, apdu in apdus.items():
        data = APDU.encode(apdu)
        pyasn1_decode = partial(decoder.decode, data, asn1Spec=APDU.declared)
        pyasn1_encode = partial(encoder.encode, pyasn1_decode()[0])
        assert pyasn1_encode() == data
        for step, *calls in (
            ("decode", partial(APDU.decode, data), pyasn1_decode),
            ("encode", partial(APDU.encode, apdu), pyasn1_encode),
        ):
            ours, theirs = best_microseconds(*calls)
            print(f"{ours:10.1f} {theirs:10.1f} {theirs / ours:6.1f}  {step} {name}")


if __name__ == "__main__":
    main()
