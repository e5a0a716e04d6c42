"""Sending requests over many connections at once, with YAZ's ZOOM client."""

import ctypes.util
from collections.abc import Sequence
from ctypes import CDLL, c_char_p, c_int, c_size_t, c_void_p
from functools import cache
from time import perf_counter
from typing import Any, NamedTuple

from bench.workload import SCAN, Request

END_OF_TASK = 10
_OPTIONS = {
    b"async": b"1",
    b"timeout": b"300",
    b"setname": b"default",
    b"preferredRecordSyntax": b"usmarc",
    b"elementSetName": b"F",
}
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "connection_create": (c_void_p, c_void_p),
    "connection_connect": (None, c_void_p, c_char_p, c_int),
    "connection_option_set": (None, c_void_p, c_char_p, c_char_p),
    "connection_search_pqf": (c_void_p, c_void_p, c_char_p),
    "connection_scan": (c_void_p, c_void_p, c_char_p),
    "connection_errcode": (c_int, c_void_p),
    "connection_last_event": (c_int, c_void_p),
    "connection_destroy": (None, c_void_p),
    "event": (c_int, c_int, c_void_p),
    "resultset_size": (c_size_t, c_void_p),
    "resultset_record_immediate": (c_void_p, c_void_p, c_size_t),
    "resultset_destroy": (None, c_void_p),
    "record_error": (c_int, *[c_void_p] * 4),
    "scanset_size": (c_size_t, c_void_p),
    "scanset_destroy": (None, c_void_p),
}


class Answer(NamedTuple):
    """A request's latency, its hits, the records or terms that came, and any error code."""

    request: Request
    seconds: float
    hits: int
    fetched: int
    error: int

    @property
    def is_complete(self) -> bool:
        """Whether all that was asked for came. Only a search limited by year may find nothing."""
        found = self.hits > 0 or self.request.kind == "limited"
        return found and not self.error and self.fetched == min(self.hits, self.request.size)


class Run(NamedTuple):
    """The answers to a list of requests, and the time that they took in all."""

    answers: list[Answer]
    seconds: float

    @property
    def rate(self) -> float:
        return len(self.answers) / self.seconds


@cache
def _zoom() -> Any:
    library = CDLL(ctypes.util.find_library("yaz") or "libyaz.so.5")
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(library, f"ZOOM_{name}")
        function.restype, function.argtypes = result, arguments
    return library


def drive(port: int, requests: Sequence[Request], connections: int) -> Run:
    """Send the requests in a closed loop: each connection sends its next on getting an answer."""
    zoom, handles = _zoom(), [_connect(port) for _ in range(connections)]
    array = (c_void_p * connections)(*handles)
    waiting, answers, started = iter(requests), [], perf_counter()
    sent = {
        handle: _send(handle, request) for handle, request in zip(handles, waiting, strict=False)
    }
    while sent and (which := zoom.ZOOM_event(connections, array)):
        handle = handles[which - 1]
        if zoom.ZOOM_connection_last_event(handle) == END_OF_TASK and handle in sent:
            answers.append(_answer(handle, *sent.pop(handle)))
            if request := next(waiting, None):
                sent[handle] = _send(handle, request)
    seconds = perf_counter() - started
    for handle in handles:
        zoom.ZOOM_connection_destroy(handle)
    if len(answers) < len(requests):
        raise SystemExit(f"only {len(answers)} of {len(requests)} requests were answered")
    return Run(answers, seconds)


def _connect(port: int) -> int:
    """Open a connection and search once, so that neither is timed."""
    zoom = _zoom()
    handle: int = zoom.ZOOM_connection_create(None)
    for name, value in _OPTIONS.items():
        zoom.ZOOM_connection_option_set(handle, name, value)
    zoom.ZOOM_connection_connect(handle, f"127.0.0.1:{port}/Default".encode(), 0)
    first = _send(handle, Request("first", 0, "@attr 1=4 warmup"))
    while zoom.ZOOM_event(1, (c_void_p * 1)(handle)):
        pass
    if error := _answer(handle, *first).error:
        raise SystemExit(f"the server on port {port} failed a first search, with error {error}")
    return handle


def _send(handle: int, request: Request) -> tuple[Request, int, float]:
    zoom, is_scan, started = _zoom(), request.kind == SCAN, perf_counter()
    zoom.ZOOM_connection_option_set(
        handle, b"number" if is_scan else b"count", b"%d" % request.size
    )
    start = zoom.ZOOM_connection_scan if is_scan else zoom.ZOOM_connection_search_pqf
    return request, start(handle, request.query.encode()), started


def _answer(handle: int, request: Request, result: int, started: float) -> Answer:
    zoom, seconds = _zoom(), perf_counter() - started
    if request.kind == SCAN:
        hits = fetched = zoom.ZOOM_scanset_size(result)
        zoom.ZOOM_scanset_destroy(result)
    else:
        hits = zoom.ZOOM_resultset_size(result)
        records = (
            zoom.ZOOM_resultset_record_immediate(result, at)
            for at in range(min(hits, request.size))
        )
        fetched = sum(
            1
            for record in records
            if record and not zoom.ZOOM_record_error(record, None, None, None)
        )
        zoom.ZOOM_resultset_destroy(result)
    return Answer(request, seconds, hits, fetched, zoom.ZOOM_connection_errcode(handle))
