"""The six verbs, answered from a database's history."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass

from msgspec import structs

from common.marc.markup import node
from common.model.history import HistoryPage, HistoryRange, HistoryRecord, RecordKey
from common.protocols.oai import responses
from common.protocols.oai.formats import METADATA_FORMATS
from common.protocols.oai.identifiers import IdentifierScheme
from common.protocols.oai.requests import (
    TOKEN,
    ListPosition,
    OaiCondition,
    OaiRequestError,
    parse_arguments,
    parse_range,
)
from common.runtime.settings.sections import Settings

RECORDS_PER_RESPONSE = 100
HEADERS_PER_RESPONSE = 1_000

# Reads up to a number of changes, with their metadata unless the prefix is empty.
HistorySource = Callable[[HistoryRange | RecordKey, int, str], Awaitable[HistoryPage]]


@dataclass(frozen=True)
class OaiProvider:
    """Answers a request to one database.

    `now` must be taken before anything is read: a harvester next asks for the changes since then.
    """

    read_history: HistorySource
    database: str
    base_url: str
    settings: Settings
    now: int

    async def respond(self, form: bytes) -> bytes:
        """The response to a query string or form. Raises only what `read_history` does."""
        arguments: dict[str, str] = {}
        try:
            arguments = parse_arguments(form)
            content = node(arguments["verb"], await self._answer(arguments))
        except OaiRequestError as error:
            return responses.error_document(self.base_url, self.now, arguments, error)
        return responses.document(self.base_url, self.now, arguments, content)

    @property
    def _scheme(self) -> IdentifierScheme:
        return IdentifierScheme(self.settings.oai.repository_identifier, self.database)

    async def _answer(self, arguments: Mapping[str, str]) -> str:
        match arguments["verb"]:
            case "Identify":
                earliest = (await self.read_history(HistoryRange(), 0, "")).earliest or self.now
                return responses.identity(self.base_url, self.settings, self._scheme, earliest)
            case "ListMetadataFormats":
                if "identifier" in arguments:
                    await self._find(arguments["identifier"], "")
                return responses.metadata_formats()
            case "ListSets" if TOKEN in arguments:
                raise OaiRequestError(
                    OaiCondition.BAD_RESUMPTION_TOKEN, "there are no sets to list"
                )
            case "ListSets":
                raise _no_sets()
            case "GetRecord":
                prefix = _check_prefix(arguments["metadataPrefix"])
                return responses.record(
                    self._scheme, await self._find(arguments["identifier"], prefix)
                )
            case verb:
                return await self._list(self._position(arguments), verb == "ListRecords")

    async def _find(self, identifier: str, prefix: str) -> HistoryRecord:
        key = self._scheme.key(identifier)
        if key is None or not (found := (await self.read_history(key, 1, prefix)).records):
            raise OaiRequestError(OaiCondition.ID_DOES_NOT_EXIST, f"there is no {identifier!r}")
        if prefix and not _is_built(found[0]):
            cause = f"this record cannot be given as {prefix}"
            raise OaiRequestError(OaiCondition.CANNOT_DISSEMINATE_FORMAT, cause)
        return found[0]

    def _position(self, arguments: Mapping[str, str]) -> ListPosition:
        if TOKEN in arguments:
            position = ListPosition.from_token(arguments[TOKEN], self.database)
        else:
            position = ListPosition(arguments["metadataPrefix"], parse_range(arguments))
        _check_prefix(position.prefix)
        if "set" in arguments:
            raise _no_sets()
        return position

    async def _list(self, position: ListPosition, with_metadata: bool) -> str:
        prefix, changes, cursor = position
        scheme, elements, sent, remaining = self._scheme, [], 0, 1
        # A list may not be empty, so read on if no record of a page could be built.
        while remaining and not sent:
            if with_metadata:
                page = await self.read_history(changes, RECORDS_PER_RESPONSE, prefix)
            else:
                page = await self.read_history(changes, HEADERS_PER_RESPONSE, "")
            remaining = page.remaining
            for found in page.records:
                if not with_metadata:
                    elements.append(responses.header(scheme, found.entry))
                elif _is_built(found):
                    elements.append(responses.record(scheme, found))
                else:
                    elements.append(responses.omission(scheme, found.entry))
                    continue
                sent += 1
            if remaining:
                changes = structs.replace(changes, after=page.records[-1].entry.number)
        if not sent:
            cause = f"no record can be given as {prefix}" if elements else "no record matches"
            raise OaiRequestError(OaiCondition.NO_RECORDS_MATCH, cause)
        if remaining or cursor:
            rest = ListPosition(prefix, changes, cursor + sent)
            token = rest.token(self.database) if remaining else ""
            elements.append(responses.resumption_token(token, cursor, rest.cursor + remaining))
        return "".join(elements)


def _is_built(found: HistoryRecord) -> bool:
    return found.entry.deleted or bool(found.metadata)


def _check_prefix(prefix: str) -> str:
    if prefix not in METADATA_FORMATS:
        cause = f"the formats are {', '.join(METADATA_FORMATS)}"
        raise OaiRequestError(OaiCondition.CANNOT_DISSEMINATE_FORMAT, cause)
    return prefix


def _no_sets() -> OaiRequestError:
    return OaiRequestError(OaiCondition.NO_SET_HIERARCHY, "there are no sets; harvest it whole")
