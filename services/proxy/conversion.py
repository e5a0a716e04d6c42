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

_READ_ONLY = etree.XSLTAccessControl(
    read_network=False, write_file=False, create_dir=False, write_network=False
)


class _LocalOnly(etree.Resolver):
    """Access control starts with a transformation, so it does not cover `xsl:include`."""

    def resolve(self, url: str | None, _public_id: str | None, _context: Any, /) -> None:
        if urlsplit(url or "").scheme not in ("", "file"):
            raise OSError(f"{url} is not a local file")


class Stylesheet:
    def __init__(self, path: Path) -> None:
        parser = etree.XMLParser(no_network=True)
        parser.resolvers.add(_LocalOnly())
        try:
            document = etree.fromstring(path.read_bytes(), parser, base_url=path.as_uri())
            self._transform = etree.XSLT(document, access_control=_READ_ONLY)
        except (OSError, etree.LxmlError) as error:
            cause = " ".join(str(getattr(error, "strerror", None) or error).split())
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


_ISO_2709 = {f"{Z3950}.5.{number}" for number in range(1, 100)}  # the national MARC formats
_MARCXML = RecordForm(Syntax.XML.value, schema="marcxml")


class RecordConversion(NamedTuple):
    fetched: RecordForm
    convert: Callable[[RetrievedRecord], tuple[str, bytes]] | None = None

    def applied(self, sent: RecordOrDiagnostic) -> RecordOrDiagnostic:
        """A record that cannot be converted gives way to a diagnostic, and the rest still go."""
        if self.convert is None or isinstance(sent, Diagnostic):
            return sent
        try:
            return RetrievedRecord(sent.database, *self.convert(sent))
        except DiagnosticError as refusal:
            return refusal.diagnostic
        except BerError as fault:
            return _unreadable(str(fault)).diagnostic


class RecordConverter:
    def __init__(self, settings: ProxyTarget, folder: Path) -> None:
        self.marc = RecordForm(
            syntax_oids(settings.marc_syntax)[0], settings.marc_element_set or None
        )
        self._settings = settings
        self._stylesheets = {
            _schema_name(name): Stylesheet(folder / file)
            for name, file in settings.stylesheets.items()
        }
        own = (name.strip() for name in settings.stylesheets if not find_schema(name))
        self.own_schemas = tuple(RecordSchema(name, name, name, ()) for name in own)

    def recipe(self, form: RecordForm) -> RecordConversion:
        as_asked = RecordForm(form.syntax, form.element_set, form.schema)
        if form.syntax in XML_SYNTAXES or (form.schema and not form.syntax):
            return self._xml_recipe(form) or RecordConversion(as_asked)
        charset = self._settings.client_charset or form.charset
        return RecordConversion(as_asked, partial(self._recoded, charset) if charset else None)

    def _xml_recipe(self, form: RecordForm) -> RecordConversion | None:
        syntax = form.syntax or Syntax.XML.value
        if sheet := self._stylesheets.get(_schema_name(form.schema or form.element_set or "")):
            return RecordConversion(
                self.marc, lambda it: (syntax, sheet.apply(self._built(_MARCXML, it)[1]))
            )
        if not self._settings.build_xml:
            return None
        try:
            schema = resolve_form(form).schema
        except DiagnosticError:
            return None  # the server may know an element set that we do not
        if schema == "opacxml" and self._settings.opac:
            fetched = RecordForm(Syntax.OPAC.value, self.marc.element_set)
            return RecordConversion(fetched, partial(self._opacxml, form))
        return RecordConversion(self.marc, partial(self._built, form))

    def _built(self, form: RecordForm, record: RetrievedRecord) -> tuple[str, bytes]:
        reading = self._read(record.syntax, record.data)
        return build_record(reading.record, reading.flavour, (), form)

    def _opacxml(self, form: RecordForm, record: RetrievedRecord) -> tuple[str, bytes]:
        if record.syntax != Syntax.OPAC:
            return self._built(form, record)
        opac = OPAC_CODEC.decode(record.data)
        if "bibliographicRecord" not in opac:
            raise _unreadable("it has no bibliographic record")
        marc = self._read_external(opac["bibliographicRecord"])
        attached, held = [], []
        for kind, holding in opac.get("holdingsData", ()):
            if kind == "holdingsAndCirc":
                held.append(map_strings(holding, self._text))
            else:
                attached.append(self._read_external(holding).record)
        if not held:
            return build_record(marc.record, marc.flavour, attached, form)
        marcxml = build_record(marc.record, marc.flavour, attached, _MARCXML)[1]
        return form.syntax or Syntax.XML.value, opacxml_of(marcxml, held)

    def _recoded(self, charset: str, record: RetrievedRecord) -> tuple[str, bytes]:
        syntax, data = record.syntax, record.data
        if syntax in _ISO_2709:
            reading = self._read(syntax, data)
            data = to_iso2709(reading.record, reading.flavour, charset)
        elif syntax == Syntax.SUTRS:
            data = encode_text(self._text(data), charset)
        elif syntax == Syntax.OPAC:
            data = OPAC_CODEC.encode(self._recoded_opac(OPAC_CODEC.decode(data), charset))
        return syntax, data

    def _recoded_opac(self, opac: Fields, charset: str) -> Fields:
        def external(given: Fields) -> Fields:
            inner = RetrievedRecord("", given.get("directReference", ""), external_payload(given))
            is_marc = inner.syntax in _ISO_2709
            return octet_aligned(*self._recoded(charset, inner)) if is_marc else given

        def strings(holding: Fields) -> Any:
            return map_strings(holding, lambda data: encode_text(self._text(data), charset))

        recoded = dict(opac)
        if "bibliographicRecord" in opac:
            recoded["bibliographicRecord"] = external(opac["bibliographicRecord"])
        if "holdingsData" in opac:
            recoded["holdingsData"] = [
                (kind, strings(each) if kind == "holdingsAndCirc" else external(each))
                for kind, each in opac["holdingsData"]
            ]
        return recoded

    def _text(self, data: bytes) -> str:
        return read_text(data, self._settings.record_charset)

    def _read_external(self, external: Fields) -> ParsedRecord:
        return self._read(external.get("directReference", ""), external_payload(external))

    def _read(self, syntax: str, data: bytes) -> ParsedRecord:
        if syntax in XML_SYNTAXES:
            reading = read_record(RawRecord("the server", 1, 0, "marcxml", data), None)
        elif syntax in _ISO_2709:
            reading = read_record(
                RawRecord("the server", 1, 0, "iso2709", data), self._settings.record_charset
            )
        else:
            raise DiagnosticError(Condition.RECORD_NOT_AVAILABLE_IN_REQUESTED_SYNTAX, syntax)
        if isinstance(reading, Reject):
            raise _unreadable(reading.cause.replace("--encoding", "record_charset"))
        return reading


def _schema_name(name: str) -> str:
    schema = find_schema(name)
    return schema.name if schema else name.strip().lower()


def _unreadable(cause: str) -> DiagnosticError:
    return DiagnosticError(
        Condition.SYSTEM_ERROR_IN_PRESENTING_RECORDS, f"the server's record is unreadable: {cause}"
    )
