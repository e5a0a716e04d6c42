"""The AMICUS protocol: Z39.50 in an envelope, beside JSON requests that Z39.50 lacks."""

import struct
from datetime import datetime
from enum import IntEnum
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct

from common.asn1.ber import BerError, BerLimitError
from common.runtime.addresses import parse_address
from common.runtime.settings.targets import TargetProfile

MAGIC = b"AM"
VERSION = 1

_HEADER = struct.Struct("!2sBBI")


class FrameKind(IntEnum):
    APDU = 1  # Z39.50, either way
    REQUEST = 2  # JSON, from the client
    REPLY = 3  # JSON, from the server


class ApmFrame(NamedTuple):
    kind: FrameKind
    payload: bytes

    def __bytes__(self) -> bytes:
        return _HEADER.pack(MAGIC, VERSION, self.kind, len(self.payload)) + self.payload


class ApmFramer:
    """Cuts a stream into frames, however the reads fall."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes) -> None:
        self._buffer += data

    def next(self, limits: dict[FrameKind, int]) -> ApmFrame | None:
        """`limits` has the largest size of each kind that may come. Raises `BerError`."""
        buffer = self._buffer
        if not MAGIC.startswith(buffer[: len(MAGIC)]):
            raise BerError("this is not an APM frame")
        if len(buffer) < _HEADER.size:
            return None
        _, version, kind, length = _HEADER.unpack_from(buffer)
        if version != VERSION:
            raise BerError(f"APM version {version} is not spoken here, only {VERSION}")
        if kind not in limits:
            raise BerError(f"an APM frame of kind {kind} is not expected")
        if length > limits[kind]:
            raise BerLimitError(f"an APM frame is longer than the limit of {limits[kind]} bytes")
        end = _HEADER.size + length
        if len(buffer) < end:
            return None
        frame = ApmFrame(FrameKind(kind), bytes(buffer[_HEADER.size : end]))
        del buffer[:end]
        return frame


MAX_REQUEST_BYTES = 131_072

Number = Annotated[int, Meta(ge=0, le=2**53)]


class ApmOperation(Struct, frozen=True, tag_field="op"):
    """A request. Each subclass spells out its tag, which is the public name of the operation."""


class SaveQueryOp(ApmOperation, frozen=True, tag="save_query"):
    name: str
    text: str


class SavedQueriesOp(ApmOperation, frozen=True, tag="saved_queries"):
    pass


class DeleteQueryOp(ApmOperation, frozen=True, tag="delete_query"):
    name: str


class SaveSetOp(ApmOperation, frozen=True, tag="save_set"):
    name: str
    set: str


class SavedSetsOp(ApmOperation, frozen=True, tag="saved_sets"):
    pass


class RestoreSetOp(ApmOperation, frozen=True, tag="restore_set"):
    name: str
    set: str


class DeleteSavedSetOp(ApmOperation, frozen=True, tag="delete_saved_set"):
    name: str


class LogSearchOp(ApmOperation, frozen=True, tag="log_search"):
    text: str
    databases: Annotated[tuple[Annotated[str, Meta(max_length=255)], ...], Meta(max_length=1_000)]
    hits: Number


class SearchLogOp(ApmOperation, frozen=True, tag="search_log"):
    pass


class DeleteLoggedSearchOp(ApmOperation, frozen=True, tag="delete_logged_search"):
    id: Number | None  # null empties the log


class TargetsOp(ApmOperation, frozen=True, tag="targets"):
    pass


class UseTargetOp(ApmOperation, frozen=True, tag="use_target"):
    name: str


ApmRequest = (
    SaveQueryOp
    | SavedQueriesOp
    | DeleteQueryOp
    | SaveSetOp
    | SavedSetsOp
    | RestoreSetOp
    | DeleteSavedSetOp
    | LogSearchOp
    | SearchLogOp
    | DeleteLoggedSearchOp
    | TargetsOp
    | UseTargetOp
)


class SavedQuery(Struct, frozen=True):
    name: str
    text: str
    time: datetime


class SavedSet(Struct, frozen=True):
    name: str
    databases: tuple[str, ...]
    hits: int
    time: datetime


class LoggedSearch(Struct, frozen=True):
    id: int
    text: str
    databases: tuple[str, ...]
    hits: int
    time: datetime


class Profile(Struct, frozen=True):
    """What a client may know of a target: neither where it is, nor how to sign in to it."""

    name: str
    label: str
    databases: tuple[str, ...]
    other_databases: tuple[str, ...]
    syntax: str | None
    element_set: str
    charset: str | None  # of its records
    indexes: dict[str, str]
    only_these_indexes: bool
    labels: dict[str, str]


class ApmDiagnostic(Struct, frozen=True):
    code: int  # a Bib-1 condition
    addinfo: str = ""


class ApmReply(Struct, frozen=True, omit_defaults=True):
    """A member that has its default is left out."""

    error: ApmDiagnostic | None = None
    existed: bool = False
    hits: int = 0
    queries: tuple[SavedQuery, ...] = ()
    sets: tuple[SavedSet, ...] = ()
    searches: tuple[LoggedSearch, ...] = ()
    targets: tuple[Profile, ...] = ()
    single_set: bool = False  # the target has only the result set "default"


def profile_of(name: str, target: TargetProfile) -> Profile:
    return Profile(
        name,
        target.label,
        parse_address(target.address).databases,
        target.other_databases,
        target.syntax,
        target.element_set,
        target.charset,
        target.indexes,
        target.only_these_indexes,
        target.labels,
    )
