"""The syntaxes, schemas and element sets on offer, and checking a `RecordForm` against them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from common.marc.charsets.codecs import UTF8
from common.marc.stored import MAX_FIELD_LENGTH, Flavour
from common.model.diagnostics import Condition, DiagnosticError
from common.model.oids import Syntax
from common.model.retrieval import RecordForm
from common.records.tables import load_table
from common.runtime.settings.charsets import canonical_charset


@dataclass(frozen=True)
class RecordSchema:
    name: str
    uri: str
    title: str
    aliases: tuple[str, ...]


SCHEMAS = tuple(
    RecordSchema(row["name"], row["uri"], row["title"], tuple(row["aliases"].split()))
    for row in load_table("schemas")
)
_SCHEMAS_BY_NAME = {
    name.lower(): schema
    for schema in SCHEMAS
    for name in (schema.name, schema.uri, *schema.aliases)
}


def find_schema(name: str) -> RecordSchema | None:
    return _SCHEMAS_BY_NAME.get(name.strip().lower().rstrip("/"))


SYNTAXES = tuple(syntax for syntax in Syntax if syntax != Syntax.EXPLAIN)
XML_SYNTAXES = (Syntax.XML, Syntax.APPLICATION_XML)
ELEMENT_SETS = {name: row for row in load_table("element-sets") for name in row["names"].split()}

_ELEMENT_SETS = {name.lower(): row for name, row in ELEMENT_SETS.items()}
# Clients send these schemas' names with the binary syntaxes that say the same.
_SAME_AS = {
    "marcxml": (Syntax.MARC21, Syntax.CANMARC, Syntax.OPAC, Syntax.JSON),
    "marcxchange": (Syntax.MARC21, Syntax.UNIMARC, Syntax.JSON),
    "opacxml": (Syntax.OPAC,),
}


@dataclass(frozen=True, slots=True)
class ResolvedForm:
    syntax: Syntax | None
    schema: str  # a short name, with the XML syntaxes only
    variant: str
    brief: bool
    charset: str  # a canonical name
    language: str
    as_stored: bool  # the answer for a MARC 21 record is the record itself


@lru_cache(256)
def resolve_form(form: RecordForm) -> ResolvedForm:
    """Raises `DiagnosticError` for a form that no record could satisfy."""
    if form.syntax is not None and form.syntax not in SYNTAXES:
        raise DiagnosticError(Condition.RECORD_SYNTAX_NOT_SUPPORTED, form.syntax)
    syntax = Syntax(form.syntax) if form.syntax else Syntax.XML if form.schema else None
    schema, is_xml = _schema(form.schema, syntax), syntax in XML_SYNTAXES
    name = (form.element_set or "").strip() or "F"
    row = _ELEMENT_SETS.get(name.lower())
    if row is None and (named := find_schema(name)):
        row = _ELEMENT_SETS["f"] | {"schema": named.name}
    if row is None or (row["schema"] and not (is_xml and schema in ("", row["schema"]))):
        raise DiagnosticError(Condition.ELEMENT_SET_NAME_NOT_VALID, name)
    brief, charset = bool(row["brief"]), _charset(form.charset)
    return ResolvedForm(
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
        raise DiagnosticError(Condition.REQUESTED_SCHEMA_NOT_SUPPORTED, name)
    return schema.name


def _charset(name: str | None) -> str:
    try:
        return canonical_charset(name or UTF8)
    except ValueError:
        raise DiagnosticError(
            Condition.NO_DATA_AVAILABLE_IN_REQUESTED_SYNTAX, f"character set {name}"
        ) from None
