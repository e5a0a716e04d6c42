"""What front ends ask of MISR (logins, usage and saved work), and its replies.

Any of them may be sent twice, when MISR restarts, and has the effect of one.
"""

from datetime import datetime
from enum import StrEnum
from typing import Literal

from msgspec import Struct

from common.model.retrieval import BusValue, Database, ResultSet

MAX_SAVED_QUERIES = 200
MAX_SAVED_SETS = 100
MAX_SAVED_SET_MEGABYTES = 64  # all of one account's together
MAX_LOGGED_SEARCHES = 25
MAX_SAVED_NAME_CHARACTERS = 100
MAX_SAVED_QUERY_CHARACTERS = 8_000


class SavedQueryEntry(BusValue, frozen=True):
    name: str
    text: str
    time: datetime


class SavedSetEntry(BusValue, frozen=True):
    name: str
    databases: tuple[str, ...]
    hits: int
    time: datetime


class LoggedSearchEntry(BusValue, frozen=True):
    id: int  # later searches have higher ones
    text: str
    databases: tuple[str, ...]
    hits: int
    time: datetime


class SaveQueryRequest(BusValue, frozen=True):
    """The answer is `DoneReply`."""

    account: str
    name: str
    text: str


class SaveSetRequest(BusValue, frozen=True):
    """The answer is `DoneReply`."""

    account: str
    name: str
    result: ResultSet


class FetchSetRequest(BusValue, frozen=True):
    """The answer is a `ResultSet`."""

    account: str
    name: str


class LogSearchRequest(BusValue, frozen=True):
    """The answer is `DoneReply`."""

    account: str
    search: LoggedSearchEntry


class ListSavedRequest(BusValue, frozen=True):
    """The answer is `SavedWorkReply`, with only that kind filled in."""

    account: str
    kind: Literal["queries", "sets", "searches"]


class SavedWorkReply(BusValue, frozen=True):
    queries: tuple[SavedQueryEntry, ...] = ()  # by name
    sets: tuple[SavedSetEntry, ...] = ()  # by name
    searches: tuple[LoggedSearchEntry, ...] = ()  # the latest first


class DeleteSavedRequest(BusValue, frozen=True):
    """The answer is `DeletedReply`."""

    account: str
    kind: Literal["queries", "sets"]
    name: str


class DeleteLoggedRequest(BusValue, frozen=True):
    """The answer is `DeletedReply`."""

    account: str
    id: int | None  # None is the whole log


class DeletedReply(BusValue, frozen=True):
    existed: bool


SavedWorkRequest = (
    SaveQueryRequest
    | SaveSetRequest
    | FetchSetRequest
    | LogSearchRequest
    | ListSavedRequest
    | DeleteSavedRequest
    | DeleteLoggedRequest
)


ANONYMOUS = "anonymous"
OWNER = "(owner)"  # whoever can run commands on the data directory: no login reaches it


class Privilege(StrEnum):
    UNINDEXED = "unindexed"  # search unindexed elements on their own
    CATALOGUE = "catalogue"  # add, change and delete records
    OPERATOR = "operator"  # see the fleet's status


class AccountLimits(BusValue, frozen=True):
    """None leaves only the server's own limit."""

    connections: int | None = None
    result_sets: int | None = None
    records_per_present: int | None = None
    search_seconds: float | None = None


class Grant(BusValue, frozen=True):
    """What an account may do at present."""

    name: str
    privileges: frozenset[Privilege]
    limits: AccountLimits
    databases: tuple[Database, ...]  # those that exist, and that it may see
    connections_elsewhere: int = 0  # on other front ends


class LoginRequest(BusValue, frozen=True):
    """The answer is a `Grant`."""

    user: str
    password: str
    address: str

    def __repr__(self) -> str:
        return f"Login({self.user!r}, {self.address!r})"


class RenewGrantsRequest(BusValue, frozen=True):
    """Tell of every connection on this front end, by account. The answer is `GrantsReply`."""

    connections: dict[str, int]


class GrantsReply(BusValue, frozen=True):
    grants: dict[str, Grant]  # an account that is gone or turned off is left out


class Usage(Struct, array_like=True):
    sessions: int = 0
    searches: int = 0
    scans: int = 0
    sorts: int = 0
    records: int = 0
    updates: int = 0
    refusals: int = 0


class RecordUsageRequest(BusValue, frozen=True):
    """The answer, `DoneReply`, comes once it is stored. A batch that is sent again counts once."""

    batch: int
    day: str  # ISO 8601, in UTC
    usage: dict[str, Usage]


MisrRequest = LoginRequest | RenewGrantsRequest | RecordUsageRequest | SavedWorkRequest
