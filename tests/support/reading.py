"""Reading files as the loader does, in one process."""

from common.marc.charsets.codecs import encode_text
from common.marc.formats import read_record
from common.marc.sources import split_bytes, split_files
from common.marc.stages import RawRecord, Reject
from common.marc.stored import assemble_encoded, fields_of, leader_of


def read_bytes(data, encoding=None):
    return _read(split_bytes(data, "sample", encoding), encoding)


def read_paths(*paths, encoding=None):
    return _read(split_files([str(path) for path in paths], encoding), encoding)


def outcomes(readings):
    """Each record's stored form, or the cause for which it was rejected."""
    return [each.cause if isinstance(each, Reject) else each.record for each in readings]


def recoded(stored, charset):
    """ISO 2709 in another character set, with a blank in leader/09."""
    leader = leader_of(stored)
    fields = [(tag, encode_text(text, charset)) for tag, text in fields_of(stored)]
    return assemble_encoded(f"{leader[:9]} {leader[10:]}", fields)


def _read(pieces, encoding):
    return [read_record(each, encoding) if isinstance(each, RawRecord) else each for each in pieces]
