"""The `[proxy]` settings, and the servers behind the proxy."""

import re
from typing import Annotated, Literal, NamedTuple

from msgspec import field
from msgspec.structs import force_setattr

from common.model.oids import Syntax
from common.runtime.addresses import LOOPBACK_OF, parse_address
from common.runtime.settings.charsets import canonical_charset
from common.runtime.settings.schema import SettingsSection, about

ANY_DATABASE = "*"
_DAY = 86_400
_MAX_COUNT = 10**12
_SYNTAXES = {syntax.name.lower(): (syntax.value,) for syntax in Syntax} | {
    "usmarc": (Syntax.MARC21.value,),
    "xml": (Syntax.XML.value, Syntax.APPLICATION_XML.value),
}


class ProxyTarget(SettingsSection, frozen=True):
    """A Z39.50 server behind the proxy. Clients search it as the database NAME."""

    addresses: Annotated[
        tuple[str, ...],
        about(
            'Its host, port and database, and those of any copies of it. "ssl:" before a host '
            "means TLS.",
            example=["z3950.example.org:210/Books"],
        ),
    ]
    databases: Annotated[
        tuple[str, ...],
        about('Its databases that clients may ask for by their own names; "*" is any.'),
    ] = ()
    user: Annotated[str, about("The user name to send for clients that give none.")] = ""
    password: Annotated[str, about("That user's password.")] = ""
    group: Annotated[str, about("That user's group.")] = ""
    pass_credentials: Annotated[
        bool, about("Whether a client's own user name and password are sent to it.")
    ] = True
    authentication: Annotated[
        Literal["idpass", "open"], about('How to send credentials; "open" is user/password.')
    ] = "idpass"
    tls_certificate: Annotated[
        str, about("A PEM file of certificates to trust in place of the system's.")
    ] = ""
    timeout_seconds: Annotated[float, about("How long it may take to answer.", 0.001, _DAY)] = 30
    retry_seconds: Annotated[
        float, about("How long an address that has failed is left alone.", 0.01, _DAY)
    ] = 5
    connections: Annotated[int, about("The most connections to each address.", 1, 10_000)] = 16
    ready_connections: Annotated[
        int, about("Connections to each address that are opened ahead of need.", 0, 10_000)
    ] = 1
    connection_seconds: Annotated[
        float, about("A connection is retired at this age.", 0.01, 365 * _DAY)
    ] = 600
    connection_bytes: Annotated[
        int, about("A connection is retired once it has carried this much.", 1, _MAX_COUNT)
    ] = 1_000_000_000
    connection_requests: Annotated[
        int, about("A connection is retired after this many requests.", 1, _MAX_COUNT)
    ] = 100_000
    connection_sets: Annotated[int, about("Result sets kept on each connection.", 1, 10_000)] = 20
    cache_seconds: Annotated[
        float, about("How long a search's result and its records are reused; 0 is never.", 0, _DAY)
    ] = 60
    prefetch: Annotated[int, about("Records to fetch before they are asked for.", 0, 1_000)] = 0
    attributes: Annotated[
        dict[str, str],
        about(
            'The values allowed for each attribute type, such as { 1 = "1-11,13-1016" }. '
            "A type that is not listed may have any."
        ),
    ] = field(default_factory=dict)
    syntaxes: Annotated[
        tuple[str, ...],
        about(
            'The record syntaxes allowed, such as "marc21", "opac", "xml" or an OID. '
            "If it is empty, all are."
        ),
    ] = ()
    diagnostics: Annotated[
        dict[str, int],
        about(
            "Bib-1 conditions to send in place of the usual ones for an attribute type or a "
            "syntax that is not allowed, such as { 1 = 123, syntax = 238 }."
        ),
    ] = field(default_factory=dict)
    query_charset: Annotated[
        str | None,
        about("The character set that it takes terms in. Without it, UTF-8.", example="latin-1"),
    ] = None
    negotiate: Annotated[bool, about("Whether Init proposes that character set.")] = False
    record_charset: Annotated[
        str | None,
        about("The character set of its records, if their bytes do not tell.", example="marc-8"),
    ] = None
    client_charset: Annotated[
        str | None,
        about(
            'The character set of Z39.50 clients\' terms and records: "utf-8" turns MARC-8 records '
            "into UTF-8. Without it, records are converted only for clients that negotiate.",
            example="utf-8",
        ),
    ] = None
    build_xml: Annotated[
        bool, about("Whether XML is built from its MARC records. If not, it is asked for XML.")
    ] = True
    marc_syntax: Annotated[
        str, about('The syntax that XML is built from, such as "unimarc" or an OID.')
    ] = "marc21"
    marc_element_set: Annotated[str, about("The element set that XML is built from.")] = "F"
    opac: Annotated[bool, about("Whether opacxml is built from its OPAC records.")] = False
    stylesheets: Annotated[
        dict[str, str],
        about(
            'XSLT files that turn MARCXML into a schema, such as { dc = "our-dc.xsl" }. '
            "A relative path starts at the data directory."
        ),
    ] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._check_addresses()
        if self.ready_connections > self.connections:
            raise ValueError("ready_connections is more than connections")
        if not self.user and (self.password or self.group):
            raise ValueError("password and group need user")
        self._check_query_filter()
        for name in ("query_charset", "record_charset", "client_charset"):
            if (charset := getattr(self, name)) is not None:
                force_setattr(self, name, canonical_charset(charset))

    def __repr__(self) -> str:  # keeps the password out of tracebacks and logs
        return f"ProxyTarget({self.addresses!r})"

    def _check_addresses(self) -> None:
        addresses = [parse_address(address) for address in self.addresses]
        if not addresses:
            raise ValueError("addresses is empty")
        if any(address.apm for address in addresses):
            raise ValueError("addresses must be Z39.50 ports, not apm:")
        if len({address.databases for address in addresses}) > 1:
            raise ValueError("addresses are copies of one server, so must name the same database")

    def _check_query_filter(self) -> None:
        for kind, values in self.attributes.items():
            if not re.fullmatch("[0-9]{1,9}", kind):
                raise ValueError(f"attributes: a type is a number, such as 1, not {kind!r}")
            AllowedValues.parse(values)
        for name in (*self.syntaxes, self.marc_syntax):
            syntax_oids(name)
        for name, code in self.diagnostics.items():
            if name not in ("syntax", *self.attributes) or not 0 < code < 2**31:
                raise ValueError(
                    f"diagnostics: {name!r} must be syntax or a type in attributes, "
                    "and its condition a number from 1"
                )


class ProxySettings(SettingsSection, frozen=True):
    """Z39.50 and SRU in front of other Z39.50 servers. `amicus proxy` runs it alone."""

    enabled: Annotated[bool, about("Whether `amicus serve` runs it too.", restart=True)] = False
    host: Annotated[
        str, about('The address to listen on; "0.0.0.0" admits other machines.', restart=True)
    ] = "127.0.0.1"
    port: Annotated[int, about("Its Z39.50 port.", 1, 65_535, restart=True)] = 2102
    http_port: Annotated[int, about("Its SRU port.", 1, 65_535, restart=True)] = 8211
    cache_megabytes: Annotated[int, about("The cache of records.", 0, 2**20)] = 64
    requests_per_minute: Annotated[
        int, about("Requests from one client address; 0 is no limit.", 0, _MAX_COUNT)
    ] = 0
    records_per_minute: Annotated[
        int, about("Records sent to one client address; 0 is no limit.", 0, _MAX_COUNT)
    ] = 0
    bytes_per_minute: Annotated[
        int,
        about("Bytes of records and terms for one client address; 0 is no limit.", 0, _MAX_COUNT),
    ] = 0
    log: Annotated[
        Literal["off", "summary", "detailed"],
        about("A summary is a line for each request. Detail adds queries, and requests sent on."),
    ] = "summary"
    targets: dict[str, ProxyTarget] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.host.strip():
            raise ValueError('host is empty; "0.0.0.0" means every address')
        if self.port == self.http_port:
            raise ValueError(f"port and http_port are both {self.port}")
        owners: dict[str, str] = {}
        for name, target in self.targets.items():
            for database in (name, *target.databases):
                if (other := owners.setdefault(database.casefold(), name)) != name:
                    raise ValueError(f"targets {other} and {name} both have database {database!r}")
            if any(map(self._is_own_address, target.addresses)):
                raise ValueError(f"target {name} is the proxy itself")

    def _is_own_address(self, address: str) -> bool:
        host, port = parse_address(address)[:2]
        ours, theirs = (
            LOOPBACK_OF.get(name, name).lower().replace("localhost", "127.0.0.1")
            for name in (self.host, host)
        )
        return (theirs, port) == (ours, self.port)


class AllowedValues(NamedTuple):
    """The values of one attribute type that a target's filter lets through."""

    ranges: tuple[range, ...]
    names: frozenset[str]

    @classmethod
    def parse(cls, text: str) -> "AllowedValues":
        """From text such as "1-11, 13, title". Raises `ValueError`."""
        ranges, names = [], set()
        for item in re.sub(r"\s*-\s*", "-", text).replace(",", " ").split():
            found = re.fullmatch("([0-9]{1,9})(?:-([0-9]{1,9}))?", item)
            if found and (span := range(int(found[1]), int(found[2] or found[1]) + 1)):
                ranges.append(span)
            elif item[0].isalpha() or item == "*":
                names.add(item.casefold())
            else:
                raise ValueError(f'attributes: {item!r} is not a number, a range, a name or "*"')
        return cls(tuple(ranges), frozenset(names))

    def allows(self, value: int | str) -> bool:
        if "*" in self.names:
            return True
        if isinstance(value, str):
            return value.casefold() in self.names
        return any(value in span for span in self.ranges)


def syntax_oids(name: str) -> tuple[str, ...]:
    """The OIDs that a record syntax's name or OID stands for. Raises `ValueError`."""
    if re.fullmatch(r"[12](\.[0-9]{1,9}){2,20}", name):
        return (name,)
    if (oids := _SYNTAXES.get(name.lower().replace("-", ""))) is None:
        raise ValueError(f"a syntax is {', '.join(_SYNTAXES)} or an OID, not {name!r}")
    return oids
