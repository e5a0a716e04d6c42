"""Records to and from the EXTERNALs that carry them."""

from functools import lru_cache

from common.asn1.apdu import NamePlusRecord
from common.asn1.codec import Codec, Fields, external_payload, octet_aligned, single_type
from common.asn1.notation import STRING
from common.model.oids import Z3950, Syntax
from common.model.retrieval import RecordOrDiagnostic, RetrievedRecord
from common.protocols.z3950.charsets import read_text, write_text
from common.protocols.z3950.diagnostics import read_diag_rec
from common.protocols.z3950.vocabulary import TASK_PACKAGE

SUMMARY = f"{Z3950}.5.103"
_STRUCTURED = {Syntax.EXPLAIN, Syntax.OPAC, Syntax.GRS1, SUMMARY, TASK_PACKAGE}
_SUTRS = Syntax.SUTRS.value
_SHORT, _LONG = 256, 60_000  # between these sizes of record, each length has two octets

_ENTRY = Codec(NamePlusRecord)
_TEXT = Codec(STRING)


def write_external(syntax: str, data: bytes) -> Fields:
    if syntax == _SUTRS:
        return _TEXT.wrap(syntax, data)
    return single_type(syntax, data) if syntax in _STRUCTURED else octet_aligned(syntax, data)


def read_external(external: Fields) -> tuple[str, bytes]:
    syntax = external.get("directReference", "")
    if syntax == _SUTRS and external["encoding"][0] == "singleASN1Type":
        return syntax, _TEXT.unwrap(external)
    return syntax, external_payload(external)


def entry_head(database: str, syntax: str, size: int, charset: str | None) -> bytes:
    """An encoded NamePlusRecord up to the record itself, which always comes last in it.

    Working this out spares each record six headers, and as many copies of its bytes.
    """
    if _SHORT <= size <= _LONG and (formula := _head_formula(database, syntax, charset)):
        base, step, length = formula
        return (base + step * size).to_bytes(length)
    return _encoded_head(database, syntax, size, charset)


@lru_cache(maxsize=256)
def _head_formula(database: str, syntax: str, charset: str | None) -> tuple[int, int, int] | None:
    """While its lengths keep their widths, a head read as a number grows evenly with the size."""
    short, long = (_encoded_head(database, syntax, size, charset) for size in (_SHORT, _LONG))
    step = (int.from_bytes(long) - int.from_bytes(short)) // (_LONG - _SHORT)
    base = int.from_bytes(short) - step * _SHORT
    return (base, step, len(short)) if len(short) == len(long) else None


@lru_cache(maxsize=1_024)
def _encoded_head(database: str, syntax: str, size: int, charset: str | None) -> bytes:
    entry: Fields = {"record": ("retrievalRecord", write_external(syntax, bytes(size)))}
    if database:
        entry["name"] = write_text(database, charset)
    encoded = _ENTRY.encode(entry)
    return encoded[: len(encoded) - size]


def surrogate_entry(diagnostic: Fields) -> bytes:
    return _ENTRY.encode({"record": ("surrogateDiagnostic", ("defaultFormat", diagnostic))})


def read_entries(
    entries: list[Fields], database: str, charset: str | None
) -> list[RecordOrDiagnostic]:
    """A record that names no database is from that of the one before it."""
    retrieved: list[RecordOrDiagnostic] = []
    for entry in entries:
        if "name" in entry:
            database = read_text(entry["name"], charset)
        kind, content = entry["record"]
        if kind == "retrievalRecord":
            retrieved.append(RetrievedRecord(database, *read_external(content)))
        else:
            retrieved.append(read_diag_rec(content, charset))
    return retrieved
