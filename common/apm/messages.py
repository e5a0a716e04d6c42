"""The JSON in request and reply frames. docs/apm.md is its public description."""

from datetime import datetime
from typing import Annotated

from msgspec import Meta, Struct

REQUEST_BYTES = 131_072

Number = Annotated[int, Meta(ge=0, le=2**53)]


class Operation(Struct, frozen=True, tag_field="op"):
    """A request. Each subclass spells out its tag, which is the public name of the operation."""


class SaveQuery(Operation, frozen=True, tag="save_query"):
    name: str
    text: str


class SavedQueries(Operation, frozen=True, tag="saved_queries"):
    pass


class DeleteQuery(Operation, frozen=True, tag="delete_query"):
    name: str


class SaveSet(Operation, frozen=True, tag="save_set"):
    name: str
    set: str


class SavedSets(Operation, frozen=True, tag="saved_sets"):
    pass


class RestoreSet(Operation, frozen=True, tag="restore_set"):
    name: str
    set: str


class DeleteSavedSet(Operation, frozen=True, tag="delete_saved_set"):
    name: str


class LogSearch(Operation, frozen=True, tag="log_search"):
    text: str
    databases: Annotated[tuple[Annotated[str, Meta(max_length=255)], ...], Meta(max_length=1_000)]
    hits: Number


class SearchLog(Operation, frozen=True, tag="search_log"):
    pass


class DeleteLoggedSearch(Operation, frozen=True, tag="delete_logged_search"):
    id: Number | None  # null empties the log


class Targets(Operation, frozen=True, tag="targets"):
    pass


class UseTarget(Operation, frozen=True, tag="use_target"):
    name: str


Request = (
    SaveQuery
    | SavedQueries
    | DeleteQuery
    | SaveSet
    | SavedSets
    | RestoreSet
    | DeleteSavedSet
    | LogSearch
    | SearchLog
    | DeleteLoggedSearch
    | Targets
    | UseTarget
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


class Failure(Struct, frozen=True):
    code: int  # a Bib-1 condition
    addinfo: str = ""


class Reply(Struct, frozen=True, omit_defaults=True):
    """A member that has its default is left out."""

    error: Failure | None = None
    existed: bool = False
    hits: int = 0
    queries: tuple[SavedQuery, ...] = ()
    sets: tuple[SavedSet, ...] = ()
    searches: tuple[LoggedSearch, ...] = ()
    targets: tuple[Profile, ...] = ()
    single_set: bool = False  # the target has only the result set "default"
