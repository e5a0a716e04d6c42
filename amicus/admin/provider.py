"""Requests to an OAI-PMH provider.

oaipmh-scythe speaks the protocol, but is given only each response's envelope. Its parser recovers
from any damage, so it would take a page that is cut short for the end of the list.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime
from hashlib import sha256
from importlib.metadata import version
from time import monotonic, sleep
from typing import NamedTuple

import httpx2
from lxml import etree
from oaipmh_scythe import Scythe
from oaipmh_scythe.config import HTTPConfig
from oaipmh_scythe.exceptions import BadResumptionToken, NoRecordsMatch, OAIPMHException
from oaipmh_scythe.iterator import OAIResponseIterator
from oaipmh_scythe.response import OAI_NAMESPACE, OAIResponse

from common.model.errors import UserError

MAX_PAGE_BYTES = 256 << 20
MAX_WAIT_SECONDS = 900
MAX_CONNECT_SECONDS = 30
MAX_EMPTY_PAGES = 1_000  # in a row. A provider may filter every record out of a page.
_TEMPORARY_STATUSES = (408, 429, 500, 502, 503, 504)
_LIST_ARGUMENTS = {"metadataPrefix", "set", "from", "until", "resumptionToken", "identifier"}

_PREFIX = rb"(?:[\w.-]{1,40}:)?"
_ROOT_START = re.compile(rb"<%bOAI-PMH[\s>]" % _PREFIX)
_CUT_BEFORE_ROOT = re.compile(rb"(?:[^<]{0,9}<\?[^>]*>)*\s*(?:<[^>]*)?")
_ROOT_END = re.compile(rb"</%bOAI-PMH\s*>" % _PREFIX)
_RECORD_START = re.compile(rb"<%brecord[\s>]" % _PREFIX)
_RECORDS_END = re.compile(rb"<%bresumptionToken[\s/>]|</%bListRecords\s*>" % (_PREFIX, _PREFIX))


class ProviderError(UserError):
    """The provider cannot be reached, or gave an answer that cannot be used."""


class OaiConditionError(ProviderError):
    """The provider answered with one of the protocol's error codes."""


class ExpiredTokenError(ProviderError):
    """The provider no longer accepts a resumption token, so the list must be started again."""


class _TemporaryError(Exception):
    """A failure that may pass, after `wait` seconds if the provider said how many."""

    def __init__(self, cause: str, wait: float | None = None) -> None:
        super().__init__(cause)
        self.wait = wait


class ProviderDescription(NamedTuple):
    """What a harvester needs from the answer to Identify."""

    time: datetime  # by the provider's clock
    has_seconds: bool  # or else its datestamps are days
    keeps_deletions: bool

    def from_argument(self, since: datetime) -> str:
        """The `from` for changes since a time, with the overlap of one unit that OAI advises."""
        if self.has_seconds:
            return f"{since - timedelta(seconds=1):%Y-%m-%dT%H:%M:%SZ}"
        return f"{since - timedelta(days=1):%Y-%m-%d}"


@dataclass
class _Page(OAIResponse):
    """An envelope for the library, with the response that it came from."""

    body: bytes
    records: bytes


def base_url(text: str) -> httpx2.URL:
    """Check a provider's address. No message repeats it, since it may hold a password or a key."""
    try:
        url = httpx2.URL(text.strip())
        is_valid = url.scheme in ("http", "https") and url.host and (url.port or 0) < 2**16
        # An @ after the host is the end of a password with / ? or # in it, misread as a port.
        is_valid = is_valid and not re.search(r"://[^/?#@]*:[^@]*[/?#].*@", text)
    except (httpx2.InvalidURL, UnicodeError):
        is_valid = False
    if not is_valid:
        raise UserError(
            "the provider's URL must be like https://host/path; percent-encode any / ? # or @ "
            "in a password or a key"
        )
    if arguments := sorted(_LIST_ARGUMENTS.intersection(url.params)):
        raise UserError(f"give the URL without {', '.join(arguments)}; see --set and --prefix")
    return url.copy_remove_param("verb").copy_with(fragment=None)


class RemoteProvider(Scythe):
    """One provider. Every failure is a `ProviderError`, raised once the retries are spent.

    `timeout` is for each whole response, and `on_note` is told of each retry. `name` is only the
    host and port, since FOLIO, for one, has its key in the path or the query.
    """

    def __init__(
        self, url: httpx2.URL, timeout: float, retries: int, on_note: Callable[[str], None]
    ) -> None:
        config = HTTPConfig(
            timeout=timeout,
            auth=(url.username, url.password) if url.userinfo else None,
            user_agent=f"amicus/{version('amicus-search')}",
        )
        self._url = url.copy_with(userinfo=b"")
        super().__init__(str(self._url), http_config=config)
        self.name = url.netloc.decode()
        self._retries, self._on_note = retries, on_note

    def describe(self) -> ProviderDescription:
        root = self.harvest({"verb": "Identify"}).xml
        try:
            now = datetime.fromisoformat(_text(root, "responseDate"))
        except ValueError:
            raise ProviderError("the answer to Identify has no valid responseDate") from None
        return ProviderDescription(
            now.replace(tzinfo=now.tzinfo or UTC).astimezone(UTC),
            "hh" in _text(root, "granularity").lower(),
            _text(root, "deletedRecord") in ("persistent", "transient"),
        )

    def formats(self) -> dict[str, bool]:
        """Each metadata prefix that the provider lists, and whether it is a form of MARC."""
        with suppress(OaiConditionError):
            root = self.harvest({"verb": "ListMetadataFormats"}).xml
            return {
                _text(element, "metadataPrefix"): "marc" in "".join(element.itertext()).lower()
                for element in root.iter(f"{OAI_NAMESPACE}metadataFormat")
            }
        return {}

    def pages(self, arguments: dict[str, str]) -> Iterator[bytes]:
        """The responses to ListRecords that have records, as they were sent."""
        tokens, digests, empty_pages = set(), set(), 0
        responses = OAIResponseIterator(self, {"verb": "ListRecords", **arguments})
        for page in responses:
            assert isinstance(page, _Page)
            empty_pages = 0 if page.records else empty_pages + 1
            digest = sha256(page.records).digest()
            token = responses.resumption_token and responses.resumption_token.token
            if page.records and digest not in digests:
                yield page.body
            elif token and (page.records or empty_pages > MAX_EMPTY_PAGES):
                raise ProviderError("the list would never end: its pages bring no new records")
            if token in tokens:
                raise ProviderError("the list would never end: a resumption token is repeated")
            tokens.add(token)
            digests.add(digest)

    def harvest(self, query: dict[str, str]) -> _Page:
        """Make one request, as the library does for each page. `noRecordsMatch` is no error."""
        attempt = 0
        while True:
            try:
                return _read_page(query, *self._download(query))
            except _TemporaryError as error:
                wait = min(2**attempt, 60) if error.wait is None else error.wait
                if wait > MAX_WAIT_SECONDS:
                    raise ProviderError(
                        f"{error}, with a wait of {wait:.0f} s; the limit is {MAX_WAIT_SECONDS} s"
                    ) from None
                if (attempt := attempt + 1) > self._retries:
                    raise ProviderError(f"{error} (attempts: {attempt})") from None
                self._on_note(f"{self.name}: {error}; trying again in {wait:.0f} s")
                sleep(wait)

    def _download(self, query: dict[str, str]) -> tuple[httpx2.Response, bytes]:
        url, seconds = self._url.copy_merge_params(query), self.http_config.timeout
        timeout = httpx2.Timeout(seconds, connect=min(seconds, MAX_CONNECT_SECONDS))
        deadline, body = monotonic() + seconds, bytearray()
        try:
            with self.client.stream("GET", url, timeout=timeout, follow_redirects=True) as response:
                if response.status_code in _TEMPORARY_STATUSES:
                    raise _TemporaryError(_status(response), _retry_after(response.headers))
                for chunk in response.iter_bytes():
                    body += chunk
                    if len(body) > MAX_PAGE_BYTES:
                        raise ProviderError(f"a page is larger than {MAX_PAGE_BYTES >> 20} MiB")
                    if monotonic() > deadline:
                        raise httpx2.ReadTimeout("")
        except httpx2.TimeoutException:
            raise _TemporaryError("no whole answer came in time") from None
        except (httpx2.TransportError, httpx2.DecodingError) as error:
            raise _TemporaryError(f"the connection failed: {error}") from None
        except (httpx2.TooManyRedirects, httpx2.InvalidURL) as error:
            raise ProviderError(f"the request cannot be made: {error}") from None
        return response, bytes(body)


def _read_page(query: dict[str, str], response: httpx2.Response, body: bytes) -> _Page:
    """Check a response. Its status matters only if it is not OAI-PMH: FOLIO's errors have 4xx."""
    verb = query["verb"]
    if not (start := _ROOT_START.search(body)):
        if response.is_success and _CUT_BEFORE_ROOT.fullmatch(body):
            raise _TemporaryError("a page is cut short")
        kind = response.headers.get("content-type", "of no stated type").partition(";")[0]
        cause = f"the answer to {verb} is not OAI-PMH, but {kind[:80]}"
        raise ProviderError(cause if response.is_success else _status(response))
    if not (end := _ROOT_END.search(body, start.end())):
        raise _TemporaryError("a page is cut short")
    envelope, records = _split_envelope(body[start.start() : end.end()])
    root = _parse_envelope(envelope, strict=verb == "ListRecords")
    page = _Page(httpx2.Response(200, content=etree.tostring(root)), query, body, records)
    try:
        page.raise_for_oaipmh_error()
    except NoRecordsMatch:
        return page
    except OAIPMHException as error:
        code = next(root.iter(f"{OAI_NAMESPACE}error")).get("code")
        failure = ExpiredTokenError if isinstance(error, BadResumptionToken) else OaiConditionError
        raise failure(f"{verb} was refused with {code}: {str(error).strip()[:200]}") from None
    if root.find(OAI_NAMESPACE + verb) is None:
        raise ProviderError(f"the answer has no {verb} element of OAI-PMH 2.0")
    return page


def _split_envelope(document: bytes) -> tuple[bytes, bytes]:
    """A response's envelope, and the records in it. Damage to one of those spoils no envelope."""
    start = _RECORD_START.search(document)
    end = start and _RECORDS_END.search(document, start.end())
    if not (start and end):
        return document, b""
    head, tail = document[: start.start()], document[end.start() :]
    return head + tail, document[start.start() : end.start()]


def _parse_envelope(envelope: bytes, *, strict: bool) -> etree._Element:
    parser = etree.XMLParser(recover=not strict, resolve_entities=False)
    try:
        root = etree.fromstring(envelope.decode(errors="replace"), parser)
    except etree.XMLSyntaxError as error:
        raise ProviderError(f"a page is malformed outside its records: {error.msg}") from None
    for token in root.iter(f"{OAI_NAMESPACE}resumptionToken"):
        token.text = (token.text or "").strip()
    return root


def _text(element: etree._Element, name: str) -> str:
    return element.findtext(f".//{OAI_NAMESPACE}{name}", "").strip()


def _status(response: httpx2.Response) -> str:
    return f"HTTP {response.status_code} {response.reason_phrase}".rstrip()


def _retry_after(headers: httpx2.Headers) -> float | None:
    """The seconds that Retry-After asks for. A date is compared with the provider's own clock."""
    value = headers.get("retry-after", "").strip()
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", value):
        return float(value)
    with suppress(ValueError, OverflowError):
        now = _http_time(headers["date"]) if "date" in headers else datetime.now(UTC)
        return max(0, (_http_time(value) - now).total_seconds())
    return None


def _http_time(text: str) -> datetime:
    moment = parsedate_to_datetime(text)
    return moment.replace(tzinfo=moment.tzinfo or UTC)
