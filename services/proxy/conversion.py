"""Converting a server's records to the syntax, schema and character set asked for."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from lxml import etree

from common.asn1.ber import BerError
from common.asn1.codec import Fields, external_payload, octet_aligned
from common.marc.charsets.codecs import encode_text
from common.marc.formats import read_record
from common.marc.stages import ParsedRecord, RawRecord, Reject
from common.model.diagnostics import Condition, Diagnostic, DiagnosticError
from common.model.errors import UserError
from common.model.oids import Z3950, Syntax
from common.model.retrieval import RecordForm, RecordOrDiagnostic, RetrievedRecord
from common.protocols.z3950.charsets import read_text
from common.records.builder import build_record
from common.records.forms import XML_SYNTAXES, RecordSchema, find_schema, resolve_form
from common.records.syntaxes.iso2709 import to_iso2709
from common.records.syntaxes.opac import OPAC_CODEC, map_strings, opacxml_of
from common.runtime.settings.proxy import ProxyTarget, syntax_oids

_ISO_2709 = {f"{Z3950}.5.{number}" for number in range(1, 100)}  # the national MARC formats
_MARCXML = RecordForm(Syntax.XML.value, schema="marcxml")
_READ_ONLY = etree.XSLTAccessControl(
    read_network=False, write_file=False, create_dir=False, write_network=False
)


class _LocalFileResolver(etree.Resolver):
    """Refuses a remote `xsl:include`, which access control misses: it only covers transforming."""

    def resolve(self, url: str | None, _public_id: str | None, _context: Any, /) -> None:
        if urlsplit(url or "").scheme not in ("", "file"):
            raise OSError(f"{url} is not a local file")


class Stylesheet:
    """An operator's XSLT. It may read local files, but cannot write any or use the network."""

    def __init__(self, path: Path) -> None:
        parser = etree.XMLParser(no_network=True)
        parser.resolvers.add(_LocalFileResolver())
        try:
            document = etree.fromstring(path.read_bytes(), parser, base_url=path.as_uri())
            self._transform = etree.XSLT(document, access_control=_READ_ONLY)
        except (OSError, etree.LxmlError) as error:
            reason = error.strerror if isinstance(error, OSError) else None
            cause = " ".join(str(reason or error).split())
            raise UserError(f"cannot use the stylesheet {path}: {cause}") from None
        self._name = path.name

    def apply(self, marcxml: bytes) -> bytes:
        """XML in UTF-8, whatever `xsl:output` says. Raises `DiagnosticError`."""
        try:
            root = self._transform(etree.fromstring(marcxml)).getroot()
        except (OSError, etree.LxmlError):
            root = None
        if root is None:
            raise DiagnosticError(
                Condition.SYSTEM_ERROR_IN_PRESENTING_RECORDS,
                f"the stylesheet {self._name} made no XML of this record",
            )
        return etree.tostring(root, encoding="utf-8")


class RecordConversion(NamedTuple):
    """The form to fetch from the server, and what turns that into the client's syntax and bytes."""

    upstream_form: RecordForm
    convert: Callable[[RetrievedRecord], tuple[str, bytes]] | None = None

    def apply(self, record: RecordOrDiagnostic) -> RecordOrDiagnostic:
        """The converted record, or a surrogate diagnostic if it cannot be converted."""
        if self.convert is None or isinstance(record, Diagnostic):
            return record
        try:
            return RetrievedRecord(record.database, *self.convert(record))
        except DiagnosticError as error:
            return error.diagnostic
        except BerError as error:
            return _unreadable(str(error)).diagnostic


class RecordConverter:
    """One target's conversions. Creating it raises `UserError` if a stylesheet is unusable."""

    def __init__(self, settings: ProxyTarget, folder: Path) -> None:
        self.marc_form = RecordForm(
            syntax_oids(settings.marc_syntax)[0], settings.marc_element_set or None
        )
        self._settings = settings
        self._stylesheets = {
            _schema_name(name): Stylesheet(folder / file)
            for name, file in settings.stylesheets.items()
        }
        extra_names = (name.strip() for name in settings.stylesheets if not find_schema(name))
        self.extra_schemas = tuple(RecordSchema(name, name, name, ()) for name in extra_names)

    def conversion_for(self, form: RecordForm) -> RecordConversion:
        unconverted = RecordForm(form.syntax, form.element_set, form.schema)
        if form.syntax in XML_SYNTAXES or (form.schema and not form.syntax):
            return self._xml_conversion(form) or RecordConversion(unconverted)
        charset = self._settings.client_charset or form.charset
        return RecordConversion(unconverted, partial(self._recode, charset) if charset else None)

    def _xml_conversion(self, form: RecordForm) -> RecordConversion | None:
        """How to build the XML here, or None to ask the server for it."""
        syntax = form.syntax or Syntax.XML.value
        if stylesheet := self._stylesheets.get(_schema_name(form.schema or form.element_set or "")):
            return RecordConversion(
                self.marc_form,
                lambda record: (syntax, stylesheet.apply(self._build_xml(_MARCXML, record)[1])),
            )
        if not self._settings.build_xml:
            return None
        try:
            schema = resolve_form(form).schema
        except DiagnosticError:
            return None  # the server may know an element set that we do not
        if schema == "opacxml" and self._settings.opac:
            upstream_form = RecordForm(Syntax.OPAC.value, self.marc_form.element_set)
            return RecordConversion(upstream_form, partial(self._build_opacxml, form))
        return RecordConversion(self.marc_form, partial(self._build_xml, form))

    def _build_xml(self, form: RecordForm, record: RetrievedRecord) -> tuple[str, bytes]:
        parsed = self._read(record.syntax, record.data)
        return build_record(parsed.record, parsed.flavour, (), form)

    def _build_opacxml(self, form: RecordForm, record: RetrievedRecord) -> tuple[str, bytes]:
        if record.syntax != Syntax.OPAC:
            return self._build_xml(form, record)
        opac = OPAC_CODEC.decode(record.data)
        if "bibliographicRecord" not in opac:
            raise _unreadable("it has no bibliographic record")
        marc = self._read_external(opac["bibliographicRecord"])
        holdings_records, holdings_and_circ = [], []
        for kind, holding in opac.get("holdingsData", ()):
            if kind == "holdingsAndCirc":
                holdings_and_circ.append(map_strings(holding, self._decode_text))
            else:
                holdings_records.append(self._read_external(holding).record)
        if not holdings_and_circ:
            return build_record(marc.record, marc.flavour, holdings_records, form)
        marcxml = build_record(marc.record, marc.flavour, holdings_records, _MARCXML)[1]
        return form.syntax or Syntax.XML.value, opacxml_of(marcxml, holdings_and_circ)

    def _recode(self, charset: str, record: RetrievedRecord) -> tuple[str, bytes]:
        syntax, data = record.syntax, record.data
        if syntax in _ISO_2709:
            parsed = self._read(syntax, data)
            data = to_iso2709(parsed.record, parsed.flavour, charset)
        elif syntax == Syntax.SUTRS:
            data = encode_text(self._decode_text(data), charset)
        elif syntax == Syntax.OPAC:
            data = OPAC_CODEC.encode(self._recode_opac(OPAC_CODEC.decode(data), charset))
        return syntax, data

    def _recode_opac(self, opac: Fields, charset: str) -> Fields:
        def recode_external(field: Fields) -> Fields:
            inner = RetrievedRecord("", field.get("directReference", ""), external_payload(field))
            is_marc = inner.syntax in _ISO_2709
            return octet_aligned(*self._recode(charset, inner)) if is_marc else field

        def recode_strings(holding: Fields) -> Any:
            return map_strings(holding, lambda data: encode_text(self._decode_text(data), charset))

        recoded = dict(opac)
        if "bibliographicRecord" in opac:
            recoded["bibliographicRecord"] = recode_external(opac["bibliographicRecord"])
        if "holdingsData" in opac:
            recoded["holdingsData"] = [
                (
                    kind,
                    recode_strings(holding)
                    if kind == "holdingsAndCirc"
                    else recode_external(holding),
                )
                for kind, holding in opac["holdingsData"]
            ]
        return recoded

    def _decode_text(self, data: bytes) -> str:
        return read_text(data, self._settings.record_charset)

    def _read_external(self, external: Fields) -> ParsedRecord:
        return self._read(external.get("directReference", ""), external_payload(external))

    def _read(self, syntax: str, data: bytes) -> ParsedRecord:
        if syntax in XML_SYNTAXES:
            parsed = read_record(RawRecord("the server", 1, 0, "marcxml", data), None, option=None)
        elif syntax in _ISO_2709:
            raw = RawRecord("the server", 1, 0, "iso2709", data)
            parsed = read_record(raw, self._settings.record_charset, option="record_charset")
        else:
            raise DiagnosticError(Condition.RECORD_NOT_AVAILABLE_IN_REQUESTED_SYNTAX, syntax)
        if isinstance(parsed, Reject):
            raise _unreadable(parsed.cause)
        return parsed


def _schema_name(name: str) -> str:
    schema = find_schema(name)
    return schema.name if schema else name.strip().lower()


def _unreadable(cause: str) -> DiagnosticError:
    return DiagnosticError(
        Condition.SYSTEM_ERROR_IN_PRESENTING_RECORDS, f"the server's record is unreadable: {cause}"
    )
