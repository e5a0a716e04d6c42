"""The metadata formats on offer, and a record as the root element of each."""

from typing import NamedTuple

from lxml import etree

from common.marc.marcxml import MARCXCHANGE, MARCXML
from common.model.retrieval import RecordForm
from common.protocols.sru.markup import parse_record

XSI = "http://www.w3.org/2001/XMLSchema-instance"


class MetadataFormat(NamedTuple):
    """A format as ListMetadataFormats describes it, and the form of record that it is made from."""

    namespace: str
    schema: str
    form: RecordForm
    root: str = "record"  # with the namespace's prefix, if it has one

    def metadata(self, record: bytes) -> str:
        """A record that was built in `form`, under a root that names this format's schema.

        Raises `UnsafeXmlError` if it is not well-formed.
        """
        built = parse_record(record)
        prefix, _, name = self.root.rpartition(":")
        namespaces = {key: uri for key, uri in built.nsmap.items() if key != built.prefix}
        namespaces |= {prefix or None: self.namespace, "xsi": XSI}
        root = etree.Element(f"{{{self.namespace}}}{name}", dict(built.attrib), namespaces)
        root.set(f"{{{XSI}}}schemaLocation", f"{self.namespace} {self.schema}")
        root.extend(built)
        return etree.tostring(root, encoding="unicode")


METADATA_FORMATS = {
    "marc21": MetadataFormat(
        MARCXML,
        "http://www.loc.gov/standards/marcxml/schema/MARC21slim.xsd",
        RecordForm(schema="marcxml"),
    ),
    "marcxchange": MetadataFormat(
        MARCXCHANGE,
        "http://www.loc.gov/standards/iso25577/marcxchange-1-1.xsd",
        RecordForm(schema="marcxchange"),
    ),
    "oai_dc": MetadataFormat(
        "http://www.openarchives.org/OAI/2.0/oai_dc/",
        "http://www.openarchives.org/OAI/2.0/oai_dc.xsd",
        RecordForm(schema="dc"),
        "oai_dc:dc",
    ),
}
