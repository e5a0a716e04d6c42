import pytest

from common.asn1.apdu import NamePlusRecord
from common.asn1.codec import Codec
from common.model.oids import Syntax
from common.protocols.z3950.records import entry_head, write_external

ENTRY = Codec(NamePlusRecord)
SIZES = [*range(0, 300, 5), 255, 256, 257, 2_047, 32_768, 59_999, 60_000, 60_001, 65_500, 99_999]


@pytest.mark.parametrize("syntax", [Syntax.MARC21, Syntax.SUTRS, Syntax.GRS1])
@pytest.mark.parametrize("database", ["", "Québec", "n" * 6_000, "n" * 70_000], ids=len)
def test_a_head_and_its_record_are_the_entry_that_the_encoder_makes(database, syntax):
    for size in SIZES:
        record, name = b"r" * size, {"name": database} if database else {}
        entry = {**name, "record": ("retrievalRecord", write_external(syntax, record))}
        assert entry_head(database, syntax, size, None) + record == ENTRY.encode(entry)
