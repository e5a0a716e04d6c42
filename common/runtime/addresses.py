"""Where a Z39.50 server is, written as YAZ writes it: `host:210/Database`."""

import re
from typing import NamedTuple
from urllib.parse import unquote

Z3950_PORT = 210
APM_PORT = 2101
LOOPBACK_OF = {"0.0.0.0": "127.0.0.1", "::": "::1"}  # by the host that means every address

# Whether a scheme means the AMICUS envelope, and whether TLS.
_SCHEMES = {
    "tcp": (False, False),
    "z3950": (False, False),
    "z39.50s": (False, False),  # RFC 2056: the s is for session
    "ssl": (False, True),
    "tls": (False, True),
    "apm": (True, False),
    "apms": (True, True),
}
_ADDRESS = re.compile(
    rf"""(?:(?P<scheme>{"|".join(map(re.escape, _SCHEMES))}):(?![0-9]+(?:/|$))(?://)?)?
    (?:\[(?P<ipv6>[0-9a-f:.]+(?:%\w+)?)\]|(?P<host>[\w.-]+))
    (?::(?P<port>[0-9]{{1,5}}))?
    (?:/(?P<databases>.*))?""",
    re.I | re.X,
)


class ServerAddress(NamedTuple):
    host: str
    port: int
    databases: tuple[str, ...]  # searched together
    apm: bool = False
    tls: bool = False

    @property
    def server(self) -> str:
        return host_port(self.host, self.port)


def host_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def local_address(host: str, port: int) -> str:
    """How a client on this machine reaches what listens there."""
    return host_port(LOOPBACK_OF.get(host, host), port)


def parse_address(text: str) -> ServerAddress:
    """Raises `ValueError`, which does not repeat the text, in case it holds a password."""
    found = _ADDRESS.fullmatch(text.strip())
    if not found:
        raise ValueError("an address looks like host:210/Database, perhaps after ssl: or apm:")
    apm, tls = _SCHEMES[(found["scheme"] or "tcp").lower()]
    port = int(found["port"] or (APM_PORT if apm else Z3950_PORT))
    if not 1 <= port <= 65_535:
        raise ValueError(f"a port is from 1 to 65535, not {port}")
    names = tuple(unquote(name) for name in (found["databases"] or "").split("+") if name)
    return ServerAddress(found["ipv6"] or found["host"], port, names or ("Default",), apm, tls)
