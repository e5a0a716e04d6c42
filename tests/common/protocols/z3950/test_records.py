import pytest

from common.asn1.apdu import NamePlusRecord
from common.asn1.codec import Codec, octet_aligned
from common.asn1.shared import DiagnosticFormat
from common.model.diagnostics import Condition, Diagnostic
from common.model.oids import Syntax
from common.model.retrieval import RetrievedRecord
from common.protocols.z3950.records import (
    MAX_ADDINFO_LENGTH,
    encode_record,
    encode_surrogate,
    read_diag_rec,
    read_entries,
    write_diagnostic,
    write_external,
)
from common.protocols.z3950.vocabulary import DIAG1

ENTRY = Codec(NamePlusRecord)


def read(*encoded):
    return read_entries([ENTRY.decode(entry) for entry in encoded], "", None)


@pytest.mark.parametrize("syntax", [Syntax.MARC21, Syntax.SUTRS])
@pytest.mark.parametrize("size", [0, 127, 128, 256, 65_535, 65_536, 99_999])
def test_a_record_of_any_size_is_read_back_as_it_was_written(syntax, size):
    record = RetrievedRecord("Québec", syntax, b"r" * size)
    assert read(encode_record(record, None)) == [record]


@pytest.mark.parametrize("syntax", [Syntax.MARC21, Syntax.SUTRS, Syntax.GRS1])
@pytest.mark.parametrize("database", ["", "Québec", "n" * 6_000, "n" * 70_000], ids=len)
def test_a_cached_prefix_and_its_record_are_the_entry_that_the_encoder_makes(database, syntax):
    name = {"name": database} if database else {}
    for size in [*range(0, 300, 5), 255, 256, 257, 2_047, 32_768, 65_500, 99_999]:
        for data in b"r" * size, b"s" * size:
            entry = {**name, "record": ("retrievalRecord", write_external(syntax, data))}
            record = RetrievedRecord(database, syntax, data)
            assert encode_record(record, None) == ENTRY.encode(entry)


def test_a_record_that_names_no_database_is_from_that_of_the_one_before():
    entries = [
        encode_record(RetrievedRecord(name, Syntax.XML, b"<r/>"), None) for name in ("a", "")
    ]
    assert [record.database for record in read(*entries)] == ["a", "a"]


def test_a_surrogate_diagnostic_has_its_addinfo_cut_to_the_limit():
    fields = write_diagnostic(Diagnostic(14, "x" * 5_000), 3, None)
    assert read(encode_surrogate(fields)) == [Diagnostic(14, "x" * MAX_ADDINFO_LENGTH)]


def test_a_diagnostic_that_cannot_be_interpreted_is_an_unspecified_error():
    unknown = read_diag_rec(("externallyDefined", octet_aligned("1.2.3", b"")), None)
    assert unknown == Diagnostic(Condition.UNSPECIFIED_ERROR, "a diagnostic in the format 1.2.3")
    diag1 = Codec(DiagnosticFormat).wrap(DIAG1, [{"message": "disk full"}])
    assert read_diag_rec(("externallyDefined", diag1), None) == Diagnostic(
        Condition.UNSPECIFIED_ERROR, "disk full"
    )
