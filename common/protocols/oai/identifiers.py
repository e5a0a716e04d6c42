"""OAI identifiers: `oai:REPOSITORY:DATABASE/NUMBER`, or `oai:REPOSITORY:DATABASE:AGENCY/NUMBER`.

Harvesters store these, so their spelling must never change.
"""

from typing import NamedTuple
from urllib.parse import quote, unquote

from common.model.history import RecordKey

# The OAI identifier format leaves RFC 2396's marks and reserved characters unescaped.
_MARKS = "!*'()"
_IN_AGENCY = _MARKS + ";?:@&=+$,"
_IN_NUMBER = _IN_AGENCY + "/"


class IdentifierScheme(NamedTuple):
    """The identifiers of one database. Each record has exactly one spelling."""

    repository: str
    database: str

    def identifier(self, key: RecordKey) -> str:
        agency = f":{quote(key.agency, _IN_AGENCY)}" if key.agency else ""
        return f"{self._prefix}{agency}/{quote(key.control_number, _IN_NUMBER)}"

    def key(self, identifier: str) -> RecordKey | None:
        """The record that an identifier would name, or None if it is not one of this scheme's."""
        agency, _, number = identifier.removeprefix(self._prefix).partition("/")
        key = RecordKey(unquote(number), unquote(agency.removeprefix(":")))
        # No stored number has a NUL, and PostgreSQL would refuse to look for one.
        return key if self.identifier(key) == identifier and "%00" not in identifier else None

    @property
    def _prefix(self) -> str:
        return f"oai:{self.repository}:{quote(self.database.casefold(), _MARKS)}"
