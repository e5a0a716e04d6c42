"""What a `RecordForm` asks for, worked out once and checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from common.marc.charsets.codecs import UTF8
from common.marc.stored import MAX_FIELD_LENGTH, Flavour
from common.records.schemas import find_schema
from common.records.tables import rows
from common.retrieval.diagnostics import Condition, Refusal
from common.retrieval.model import RecordForm
from common.retrieval.oids import Syntax
from common.settings.charsets import canonical_charset

SYNTAXES = tuple(syntax for syntax in Syntax if syntax != Syntax.EXPLAIN)
XML_SYNTAXES = (Syntax.XML, Syntax.APPLICATION_XML)
ELEMENT_SETS = {name: row for row in rows("element-sets") for name in row["names"].split()}

_ELEMENT_SETS = {name.lower(): row for name, row in ELEMENT_SETS.items()}
# Clients send these schemas' names with the binary syntaxes that say the same.
_SAME_AS = {
    "marcxml": (Syntax.MARC21, Syntax.CANMARC, Syntax.OPAC, Syntax.JSON),
    "marcxchange": (Syntax.MARC21, Syntax.UNIMARC, Syntax.JSON),
    "opacxml": (Syntax.OPAC,),
}


@dataclass(frozen=True, slots=True)
class Wanted:
    syntax: Syntax | None
    schema: str  # a short name, with the XML syntaxes only
    variant: str
    brief: bool
    charset: str  # a canonical name
    language: str
    as_stored: bool  # the answer for a MARC 21 record is the record itself


@lru_cache(256)
def resolve(form: RecordForm) -> Wanted:
    """Raises `Refusal` for a form that no record could satisfy."""
    if form.syntax is not None and form.syntax not in SYNTAXES:
        raise Refusal(Condition.RECORD_SYNTAX_NOT_SUPPORTED, form.syntax)
    syntax = Syntax(form.syntax) if form.syntax else Syntax.XML if form.schema else None
    schema, is_xml = _schema(form.schema, syntax), syntax in XML_SYNTAXES
    name = (form.element_set or "").strip() or "F"
    row = _ELEMENT_SETS.get(name.lower())
    if row is None and (named := find_schema(name)):
        row = _ELEMENT_SETS["f"] | {"schema": named.name}
    if row is None or (row["schema"] and not (is_xml and schema in ("", row["schema"]))):
        raise Refusal(Condition.ELEMENT_SET_NAME_NOT_VALID, name)
    brief, charset = bool(row["brief"]), _charset(form.charset)
    return Wanted(
        syntax=syntax,
        schema=(schema or row["schema"] or "marcxml") if is_xml else "",
        variant=row["variant"],
        brief=brief,
        charset=charset,
        language=row["language"] or form.language,
        as_stored=syntax in (None, Syntax.MARC21) and not brief and charset == UTF8,
    )


def is_stored_form(stored: bytes, flavour: Flavour, holdings: Sequence[bytes]) -> bool:
    """Whether a record, just as it is kept, answers a form that is `as_stored`."""
    return flavour == Flavour.MARC21 and not holdings and len(stored) <= MAX_FIELD_LENGTH


def _schema(name: str | None, syntax: Syntax | None) -> str:
    if not name:
        return ""
    schema = find_schema(name)
    if schema is None or syntax not in (*XML_SYNTAXES, *_SAME_AS.get(schema.name, ())):
        raise Refusal(Condition.REQUESTED_SCHEMA_NOT_SUPPORTED, name)
    return schema.name


def _charset(name: str | None) -> str:
    try:
        return canonical_charset(name or UTF8)
    except ValueError:
        raise Refusal(
            Condition.NO_DATA_AVAILABLE_IN_REQUESTED_SYNTAX, f"character set {name}"
        ) from None
