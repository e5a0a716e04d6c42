"""Diagnostics to and from the forms that APDUs carry."""

import re
import unicodedata
from collections.abc import Iterator

from common.asn1.codec import Chosen, Codec, Fields
from common.asn1.shared import DiagnosticFormat
from common.model.diagnostics import Condition, Diagnostic
from common.protocols.z3950.charsets import read_text, write_text
from common.protocols.z3950.vocabulary import DIAG1, USER_INFO1, USER_INFO_CODEC, init_externals

MAX_ADDINFO_LENGTH = 1_000

_DIAG1 = Codec(DiagnosticFormat)


def write_diagnostic(diagnostic: Diagnostic, version: int, charset: str | None) -> Fields:
    """A DefaultDiagFormat. Version 2 has only visible ASCII for its addinfo."""
    text = diagnostic.addinfo[:MAX_ADDINFO_LENGTH]
    if version >= 3:
        addinfo = ("v3Addinfo", write_text(text, charset))
    else:
        bare = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
        addinfo = ("v2Addinfo", re.sub("[^ -~]", "?", bare).encode())
    return {
        "diagnosticSetId": diagnostic.diagnostic_set,
        "condition": diagnostic.code,
        "addinfo": addinfo,
    }


def read_diagnostic(fields: Fields, charset: str | None) -> Diagnostic:
    addinfo = read_text(fields["addinfo"][1], charset) if "addinfo" in fields else ""
    return Diagnostic(fields["condition"], addinfo, fields["diagnosticSetId"])


def read_diag_rec(record: Chosen, charset: str | None) -> Diagnostic:
    kind, fields = record
    if kind == "defaultFormat":
        return read_diagnostic(fields, charset)
    unread = f"a diagnostic in the format {fields.get('directReference')}"
    return next(_read_diag1(fields, charset), Diagnostic(Condition.UNSPECIFIED_ERROR, unread))


def write_init_diagnostic(fields: Fields) -> Fields:
    """Init has no place for a diagnostic, so implementors agreed on its user information."""
    inner = _DIAG1.wrap(DIAG1, [{"diagnostic": ("defaultDiagRec", fields)}])
    return USER_INFO_CODEC.wrap(USER_INFO1, [{"information": ("externallyDefinedInfo", inner)}])


def read_init_diagnostic(response: Fields) -> Diagnostic | None:
    found = (each for external in init_externals(response) for each in _read_diag1(external, None))
    return next(found, None)


def _read_diag1(external: Fields, charset: str | None) -> Iterator[Diagnostic]:
    if external.get("directReference") != DIAG1:
        return
    for item in _DIAG1.unwrap(external):
        kind, fields = item.get("diagnostic", (None, None))
        if kind == "defaultDiagRec":
            yield read_diagnostic(fields, charset)
        else:
            yield Diagnostic(
                Condition.UNSPECIFIED_ERROR, read_text(item.get("message", b""), charset)
            )
