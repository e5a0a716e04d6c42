"""One record, built in the syntax, element set and character set that a client asked for."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from common.marc.charsets.codecs import UTF8
from common.marc.marcjson import to_json
from common.marc.marcxml import MARCXCHANGE, to_marcxml
from common.marc.stored import Flavour, assemble, fields_of, leader_of
from common.model.diagnostics import Condition, DiagnosticError
from common.model.oids import Syntax
from common.model.retrieval import RecordForm, RecordType
from common.records.crosswalk import as_marc21, as_unimarc
from common.records.display import DisplayLine, labelled_lines
from common.records.fields import FieldTable, ReadRecord, clean_text, linked_tag, record_type_of
from common.records.forms import ResolvedForm, is_stored_form, resolve_form
from common.records.holdings import Holding, holdings_of, with_holdings
from common.records.syntaxes.dublin_core import to_bath_dc, to_srw_dc
from common.records.syntaxes.holdings_schema import to_holdings_xml
from common.records.syntaxes.iso2709 import to_iso2709, with_charset_codes
from common.records.syntaxes.labelled import to_grs1, to_sutrs
from common.records.syntaxes.mods import to_mods
from common.records.syntaxes.opac import to_opac, to_opacxml
from common.records.tables import load_table

_BRIEF_FIELDS = {
    (flavour, row["type"]): FieldTable([(row["fields"], True)])
    for row in load_table("brief")
    for flavour in row["flavours"].split()
}


def _brief_record(stored: bytes, flavour: Flavour) -> bytes:
    table = _BRIEF_FIELDS[flavour, record_type_of(stored, flavour)]
    kept = [field for field in fields_of(stored) if table.rows_for(linked_tag(*field), "")]
    return assemble(leader_of(stored), kept)


_MARC21_OID = Syntax.MARC21.value


def check_form(form: RecordForm) -> None:
    """Refuse a form that no record could satisfy."""
    resolve_form(form)


def build_record(
    stored: bytes, flavour: Flavour, holdings: Sequence[bytes], form: RecordForm
) -> tuple[str, bytes]:
    """The syntax's OID and the record's bytes. Raises `DiagnosticError`."""
    wanted = resolve_form(form)
    if wanted.as_stored and is_stored_form(stored, flavour, holdings):
        return _MARC21_OID, stored
    order = _RecordSource(stored, flavour, holdings, wanted)
    syntax = wanted.syntax or order.own_syntax
    return syntax.value, _WRITERS[wanted.schema or syntax](order)


class _RecordSource(NamedTuple):
    """A record, and what is wanted of it."""

    stored: bytes
    flavour: Flavour
    attached: Sequence[bytes]
    wanted: ResolvedForm

    @property
    def kind(self) -> RecordType:
        return record_type_of(self.stored, self.flavour)

    @property
    def own_syntax(self) -> Syntax:
        return Syntax.MARC21 if self.flavour == Flavour.MARC21 else Syntax.UNIMARC

    def marc(self, flavour: Flavour, embed: bool = True) -> bytes:
        """The stored form of the element set asked for, in this flavour."""
        convert = as_marc21 if flavour == Flavour.MARC21 else as_unimarc
        if (stored := convert(self.stored, self.flavour)) is None:
            raise self.unavailable()
        if self.wanted.brief:
            return _brief_record(stored, flavour)
        return with_holdings(stored, flavour, self.attached) if embed and self.attached else stored

    def iso2709(self, flavour: Flavour, embed: bool = True) -> bytes:
        return to_iso2709(self.marc(flavour, embed), flavour, self.wanted.charset)

    def own_unicode(self) -> bytes:
        return with_charset_codes(self.marc(self.flavour), self.flavour, UTF8)

    def holdings(self) -> list[Holding]:
        return holdings_of(self.stored, self.flavour, self.attached)

    def lines(self) -> list[DisplayLine]:
        wanted = self.wanted
        return labelled_lines(
            self.stored, self.flavour, wanted.language, wanted.brief, self.attached
        )

    def unavailable(self) -> DiagnosticError:
        """The diagnostic's addinfo is a syntax to ask for instead."""
        return DiagnosticError(
            Condition.RECORD_NOT_AVAILABLE_IN_REQUESTED_SYNTAX, self.own_syntax.value
        )


def _marcxchange(order: _RecordSource) -> bytes:
    name = "MARC21" if order.flavour == Flavour.MARC21 else order.flavour.upper()
    attributes = f' xmlns="{MARCXCHANGE}" format="{name}" type="{order.kind.title()}"'
    return to_marcxml(order.own_unicode(), attributes)


def _dublin_core(order: _RecordSource) -> bytes:
    write = to_bath_dc if order.wanted.variant == "bath" else to_srw_dc
    return write(order.marc(Flavour.MARC21, embed=False))


def _mods(order: _RecordSource) -> bytes:
    if order.kind == RecordType.AUTHORITY:
        raise order.unavailable()
    return to_mods(order.marc(Flavour.MARC21))


def _opac(order: _RecordSource) -> bytes:
    marc = order.iso2709(order.flavour, embed=False)
    return to_opac(order.own_syntax.value, marc, order.holdings(), order.wanted.charset)


def _opacxml(order: _RecordSource) -> bytes:
    return to_opacxml(to_marcxml(order.marc(Flavour.MARC21, embed=False)), order.holdings())


def _holdings(order: _RecordSource) -> bytes:
    variant = order.wanted.variant or ("locations" if order.wanted.brief else "copies")
    return to_holdings_xml(
        clean_text(ReadRecord(order.stored).raw("001")), order.holdings(), variant
    )


# By syntax, or for the XML syntaxes by schema.
_WRITERS: dict[str, Callable[[_RecordSource], bytes]] = {
    Syntax.MARC21: lambda order: order.iso2709(Flavour.MARC21),
    Syntax.CANMARC: lambda order: order.iso2709(Flavour.MARC21),
    Syntax.UNIMARC: lambda order: order.iso2709(Flavour.UNIMARC),
    Syntax.JSON: lambda order: to_json(order.own_unicode()),
    Syntax.SUTRS: lambda order: to_sutrs(order.lines(), order.wanted.charset),
    Syntax.GRS1: lambda order: to_grs1(order.lines(), order.kind, order.wanted.charset),
    Syntax.OPAC: _opac,
    "marcxml": lambda order: to_marcxml(order.marc(Flavour.MARC21)),
    "marcxchange": _marcxchange,
    "dc": _dublin_core,
    "mods": _mods,
    "opacxml": _opacxml,
    "holdings": _holdings,
}
