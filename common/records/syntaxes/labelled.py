"""The labelled display as SUTRS and as GRS-1."""

from common.asn1.codec import Codec, Fields
from common.asn1.record_syntaxes import GenericRecord
from common.marc.charsets.codecs import encode_text
from common.model.retrieval import RecordType
from common.records.display import DisplayLine, tag_set_g_number

_GRS1_CODEC = Codec(GenericRecord)
_TAG_SET_M, _TAG_SET_G, _LOCAL_TAGS = 1, 2, 3
_LOCAL_CONTROL_NUMBER = 14


def to_sutrs(lines: list[DisplayLine], charset: str) -> bytes:
    """Text with a field to a line, never wrapped, since clients import SUTRS line by line."""
    width = max((len(line.label) for line in lines), default=0) + 2
    texts = [f"{line.label + ':':{width}}{line.text}" for line in lines]
    return b"".join([encode_text(text, charset) + b"\n" for text in texts])


def to_grs1(lines: list[DisplayLine], record_type: RecordType, charset: str) -> bytes:
    """A BER-encoded generic record, with an element for each line."""
    return _GRS1_CODEC.encode(
        [
            _element_tag(line, record_type)
            | {"content": ("string", encode_text(line.text, charset))}
            for line in lines
        ]
    )


def _element_tag(line: DisplayLine, record_type: RecordType) -> Fields:
    if line.key == "control_number":
        return {"tagType": _TAG_SET_M, "tagValue": ("numeric", _LOCAL_CONTROL_NUMBER)}
    if number := tag_set_g_number(record_type, line.key):
        return {"tagType": _TAG_SET_G, "tagValue": ("numeric", number)}
    return {"tagType": _LOCAL_TAGS, "tagValue": ("string", line.key.encode())}
