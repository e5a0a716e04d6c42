"""Parsing OAI-PMH requests, and the standard's error conditions."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from enum import StrEnum
from typing import NamedTuple
from urllib.parse import parse_qsl
from zlib import crc32

from common.model.history import HistoryRange

MAX_MESSAGE_CHARACTERS = 500


class OaiCondition(StrEnum):
    """The standard's codes. `noMetadataFormats` is left out, since every record has them all."""

    BAD_ARGUMENT = "badArgument"
    BAD_RESUMPTION_TOKEN = "badResumptionToken"
    BAD_VERB = "badVerb"
    CANNOT_DISSEMINATE_FORMAT = "cannotDisseminateFormat"
    ID_DOES_NOT_EXIST = "idDoesNotExist"
    NO_RECORDS_MATCH = "noRecordsMatch"
    NO_SET_HIERARCHY = "noSetHierarchy"


class OaiRequestError(Exception):
    """A request that is answered with an `error` element."""

    def __init__(self, condition: OaiCondition, message: str) -> None:
        super().__init__(message[:MAX_MESSAGE_CHARACTERS])
        self.condition = condition


TOKEN = "resumptionToken"
MAX_ARGUMENTS = 100
SECONDS_PER_DAY = 86_400

_LIST_ARGUMENTS = ({"metadataPrefix"}, {"from", "until", "set", TOKEN})
# Each verb's required and optional arguments. A resumption token takes the place of all others.
_VERBS: dict[str, tuple[set[str], set[str]]] = {
    "Identify": (set(), set()),
    "ListMetadataFormats": (set(), {"identifier"}),
    "ListSets": (set(), {TOKEN}),
    "GetRecord": ({"identifier", "metadataPrefix"}, set()),
    "ListIdentifiers": _LIST_ARGUMENTS,
    "ListRecords": _LIST_ARGUMENTS,
}
_WORD = r"[\w.!~*'()-]+"
_DATE = re.compile(r"\d{4}-\d\d-\d\d(T([01]\d|2[0-3]):\d\d:\d\dZ)?", re.ASCII)
_SYNTAX = {
    "metadataPrefix": re.compile(_WORD, re.ASCII),
    "set": re.compile(f"{_WORD}(:{_WORD})*", re.ASCII),
}
_TOKEN_FIELDS = re.compile(r"(\w+)\.(-?\d{1,12})?\.(-?\d{1,12})?\.(\d{1,10})\.(\d{1,10})\.\w+")


class ListPosition(NamedTuple):
    """What remains of a list. A resumption token holds it all, so the server keeps nothing."""

    prefix: str
    changes: HistoryRange
    cursor: int = 0  # how many have been sent

    def token(self, database: str) -> str:
        """Its checksum exposes a token that was cut short, or is another database's."""
        changes = self.changes
        fields = self.prefix, changes.since, changes.until, changes.after, self.cursor
        text = ".".join("" if field is None else str(field) for field in fields)
        return f"{text}.{crc32(f'{text} {database.casefold()}'.encode()):08x}"

    @classmethod
    def from_token(cls, token: str, database: str) -> "ListPosition":
        """Raises `OaiRequestError` unless this database issued the token."""
        if found := _TOKEN_FIELDS.fullmatch(token):
            since, until = (int(time) if time else None for time in found.group(2, 3))
            position = cls(found[1], HistoryRange(since, until, int(found[4])), int(found[5]))
            if position.token(database) == token:
                return position
        raise OaiRequestError(OaiCondition.BAD_RESUMPTION_TOKEN, "this token was not issued here")


def parse_arguments(form: bytes) -> dict[str, str]:
    """The verb and arguments in a query string or form. Raises `OaiRequestError` if illegal."""
    try:
        pairs = parse_qsl(form.decode(errors="replace"), True, max_num_fields=MAX_ARGUMENTS)
    except ValueError:
        raise _bad_argument("there are too many arguments") from None
    verbs = [value for name, value in pairs if name == "verb"]
    if len(verbs) != 1 or verbs[0] not in _VERBS:
        raise OaiRequestError(OaiCondition.BAD_VERB, f"give one verb, of: {', '.join(_VERBS)}")
    required, optional = _VERBS[verbs[0]]
    arguments: dict[str, str] = {}
    for name, value in pairs:
        if name not in {"verb", *required, *optional}:
            raise _bad_argument(f"{verbs[0]} takes no argument {name!r}")
        if name in arguments:
            raise _bad_argument(f"{name} is given twice")
        if not value or (name in _SYNTAX and not _SYNTAX[name].fullmatch(value)):
            raise _bad_argument(f"{name} cannot be {value!r}")
        arguments[name] = value
    if TOKEN in arguments:
        if len(arguments) > 2:
            raise _bad_argument(f"{TOKEN} must be the only argument besides the verb")
    elif missing := required - arguments.keys():
        raise _bad_argument(f"{verbs[0]} needs {' and '.join(sorted(missing))}")
    return arguments


def parse_range(arguments: Mapping[str, str]) -> HistoryRange:
    """The times that `from` and `until` include. Raises `OaiRequestError`."""
    since, until = _parse_time(arguments, "from"), _parse_time(arguments, "until")
    if since is not None and until is not None:
        if len(arguments["from"]) != len(arguments["until"]):
            raise _bad_argument("from and until must have the same granularity")
        if since > until:
            raise _bad_argument("from is later than until")
    if until is not None and "T" not in arguments["until"]:
        until += SECONDS_PER_DAY - 1
    return HistoryRange(since, until)


def _parse_time(arguments: Mapping[str, str], name: str) -> int | None:
    if (text := arguments.get(name)) is None:
        return None
    if _DATE.fullmatch(text):
        with suppress(ValueError):
            return int(datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp())
    raise _bad_argument(f"{name} must be a date, YYYY-MM-DD or YYYY-MM-DDThh:mm:ssZ, not {text!r}")


def _bad_argument(message: str) -> OaiRequestError:
    return OaiRequestError(OaiCondition.BAD_ARGUMENT, message)
