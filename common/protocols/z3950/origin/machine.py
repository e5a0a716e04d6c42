"""The origin's state machine: one request at a time out, and its response in."""

from itertools import count

from common.asn1.ber import BerError, BerFramer
from common.asn1.codec import Chosen, Fields
from common.protocols.z3950.charsets import read_text
from common.protocols.z3950.vocabulary import APDU, CANCEL, CloseReason, may_begin_apdu

MAX_RESPONSE_BYTES = 80 << 20
MAX_RESPONSE_DEPTH = 200
MAX_RESPONSE_ELEMENTS = 1_000_000

_REASONS = {int(reason): reason.name.lower().replace("_", " ") for reason in CloseReason}


class TargetClosedError(Exception):
    """The target sent Close."""


class OriginMachine:
    """Encodes requests, and matches the bytes that arrive to the response that is due."""

    def __init__(self) -> None:
        self.expected_response: str | None = None  # the name of its APDU
        self._framer = BerFramer()
        self._reference_ids = count(1)
        self._reference: Fields = {}  # of the latest request

    @property
    def has_unread(self) -> bool:
        return bool(self._framer.buffer)

    def send(self, request: Chosen) -> bytes:
        """Encode a request with a new reference id. The previous one must have been answered."""
        if self.expected_response:
            raise RuntimeError(f"{self.expected_response} is still due")
        kind, fields = request
        if kind != "initRequest":
            self._reference = {"referenceId": b"%d" % next(self._reference_ids)}
        encoded = APDU.encode((kind, fields | self._reference))
        self.expected_response = kind.removesuffix("Request") + "Response"
        return encoded

    def cancel(self) -> bytes:
        """An APDU that asks the target to stop the latest request, whose response is still due."""
        fields = {"requestedAction": CANCEL, **self._reference}
        return APDU.encode(("triggerResourceControlRequest", fields))

    def receive(self, data: bytes) -> None:
        self._framer.feed(data)

    def next_response(self) -> Fields | None:
        """The response, once it has all arrived. Raises `BerError` or `TargetClosedError`."""
        if self._framer.buffer and not may_begin_apdu(self._framer.buffer[0]):
            raise BerError("it is not a Z39.50 APDU")
        data = self._framer.next(MAX_RESPONSE_BYTES, MAX_RESPONSE_DEPTH, MAX_RESPONSE_ELEMENTS)
        if data is None:
            return None
        response: tuple[str, Fields] = APDU.decode(data, MAX_RESPONSE_DEPTH, MAX_RESPONSE_ELEMENTS)
        kind, fields = response
        if kind == "close":
            reason = _REASONS.get(fields["closeReason"], "unspecified")
            message = read_text(fields.get("diagnosticInformation", b""))
            raise TargetClosedError(f"{reason}: {message}" if message else reason)
        if kind != self.expected_response:
            raise BerError(f"{kind} came instead of {self.expected_response}")
        # Not every server repeats the reference, but one that does must repeat the right one.
        given, sent = fields.get("referenceId"), self._reference.get("referenceId")
        if given and sent and given != sent:
            raise BerError("it is the answer to another request")
        self.expected_response = None
        return fields
