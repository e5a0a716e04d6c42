import pytest

from amicus.client.errors import RecordUnavailable
from amicus.client.results import read_hit
from common.model.oids import Syntax
from common.model.retrieval import RetrievedRecord
from tests.support.reading import recoded
from tests.support.records import record

RUSSIAN = record("001 1", "245 10 $aВойна и мир")


def test_a_record_in_an_unknown_set_names_the_option_unless_it_was_used():
    retrieved = RetrievedRecord("", Syntax.MARC21, recoded(RUSSIAN, "cp1251"))
    with pytest.raises(RecordUnavailable, match="name it with the charset option"):
        read_hit(1, retrieved, None)
    with pytest.raises(RecordUnavailable, match="the text is not utf-8") as raised:
        read_hit(1, retrieved, "utf-8")
    assert "name it" not in str(raised.value)
    assert read_hit(1, retrieved, "cp1251").stored == RUSSIAN
