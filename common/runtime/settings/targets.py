"""The `[targets]` settings: profiles of remote Z39.50 servers."""

import re
from typing import Annotated, Literal

from msgspec import field
from msgspec.structs import force_setattr

from common.model.oids import Syntax
from common.runtime.addresses import parse_address
from common.runtime.settings.charsets import canonical_charset
from common.runtime.settings.schema import SettingsSection, about

SYNTAXES = {
    "marc21": Syntax.MARC21,
    "usmarc": Syntax.MARC21,
    "canmarc": Syntax.CANMARC,
    "unimarc": Syntax.UNIMARC,
    "marcxml": Syntax.XML,
}


class TargetProfile(SettingsSection, frozen=True):
    """Another Z39.50 server, for `amicus search --target NAME`, the shell and APM's gateway."""

    address: Annotated[
        str,
        about(
            'Its host, port and database. "ssl:" before the host means TLS, and "+" joins '
            "databases that are searched together.",
            example="z3950.example.org:210/Books",
        ),
    ]
    label: Annotated[str, about("What lists of targets call it.")] = ""
    other_databases: Annotated[
        tuple[str, ...], about("Further databases that the gateway's clients may choose.")
    ] = ()
    accounts: Annotated[
        tuple[str, ...],
        about(
            'Who may reach it through the gateway. "*" is everyone who has signed in; '
            'add "anonymous" for everyone else.'
        ),
    ] = ("*",)
    user: Annotated[str, about("The user name to send it.")] = ""
    password: Annotated[str, about("The password to send it.")] = ""
    group: Annotated[str, about("The group to send it.")] = ""
    authentication: Annotated[
        Literal["idpass", "open"], about('How to send those; "open" is user/password.')
    ] = "idpass"
    tls_certificate: Annotated[
        str,
        about(
            "A PEM file of certificates to trust in place of the system's. "
            "A relative path starts at the data directory."
        ),
    ] = ""
    syntax: Annotated[
        str | None,
        about(
            'The record syntax to ask for: "marc21", "canmarc", "unimarc", "marcxml", or the OID '
            "of another ISO 2709 syntax. Without it, MARC 21, or from AMICUS each record's own.",
            example="unimarc",
        ),
    ] = None
    element_set: Annotated[str, about('The element set to ask for, such as "F".')] = ""
    charset: Annotated[
        str | None,
        about(
            'The character set of its terms and records: "marc-8", or a name such as "latin-1". '
            "Without it, terms are sent in UTF-8 and each record's set is told from its bytes.",
            example="marc-8",
        ),
    ] = None
    negotiate: Annotated[bool, about("Whether Init proposes that character set.")] = True
    indexes: Annotated[
        dict[str, str],
        about(
            'Its attributes for CCL index names, such as { TW = "1=4 4=6" }. '
            "An empty row removes a name."
        ),
    ] = field(default_factory=dict)
    only_these_indexes: Annotated[bool, about("Whether those replace the usual names.")] = False
    labels: Annotated[
        dict[str, str],
        about(
            "Further lines for full displays, each a tag and its subfields, "
            'such as { "Shelf mark" = "952ao" }.'
        ),
    ] = field(default_factory=dict)
    timeout_seconds: Annotated[float, about("How long it may take to answer.", 0.001, 86_400)] = 30

    def __post_init__(self) -> None:
        parse_address(self.address)
        if self.syntax is not None:
            syntax_oid(self.syntax)
        if self.charset is not None:
            force_setattr(self, "charset", canonical_charset(self.charset))
        if self.indexes:
            _check_indexes(self.indexes)
        for label, field_spec in self.labels.items():
            if not re.fullmatch(r"[0-9A-Za-z]{3}[0-9a-z]*", field_spec):
                raise ValueError(f'label {label!r} needs a tag and subfields, such as "952ao"')

    def __repr__(self) -> str:  # keeps the password out of tracebacks and logs
        return f"TargetProfile({self.address!r})"


def syntax_oid(name: str) -> str:
    """The OID of a record syntax that is given by name or as an OID. Raises `ValueError`."""
    if re.fullmatch(r"[12](\.[0-9]{1,9}){2,20}", name):
        return name
    if name.lower() not in SYNTAXES:
        raise ValueError(f"syntax must be {', '.join(SYNTAXES)} or an OID, not {name!r}")
    return SYNTAXES[name.lower()].value


def _check_indexes(indexes: dict[str, str]) -> None:
    from common.query.attributes import parse_attributes  # few settings files need it

    for name, text in indexes.items():
        try:
            parse_attributes(text)
        except ValueError as error:
            raise ValueError(f"index {name}: {error}") from None
