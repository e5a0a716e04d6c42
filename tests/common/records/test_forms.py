import pytest
from lxml import etree

from common.model.diagnostics import DiagnosticError
from common.model.oids import Syntax
from common.model.retrieval import RecordForm
from common.records.builder import check_form
from common.records.forms import SCHEMAS
from tests.common.records.samples import BOOK, built


@pytest.mark.parametrize(
    ("form", "code", "addinfo"),
    [
        (RecordForm("1.2.840.10003.5.14"), 239, "1.2.840.10003.5.14"),
        (RecordForm(Syntax.EXPLAIN), 239, Syntax.EXPLAIN),
        (RecordForm(Syntax.MARC21, "nonesuch"), 25, "nonesuch"),
        (RecordForm(Syntax.MARC21, "dc"), 25, "dc"),
        (RecordForm(Syntax.SUTRS, "B-1"), 25, "B-1"),
        (RecordForm(Syntax.XML, "dc", "mods"), 25, "dc"),
        (RecordForm(Syntax.XML, schema="ead"), 1066, "ead"),
        (RecordForm(Syntax.MARC21, schema="mods"), 1066, "mods"),
        (RecordForm(charset="klingon"), 227, "character set klingon"),
        (RecordForm(charset="utf-16"), 227, "character set utf-16"),
    ],
)
def test_a_form_that_no_record_could_satisfy_is_refused(form, code, addinfo):
    with pytest.raises(DiagnosticError) as raised:
        check_form(form)
    assert (raised.value.diagnostic.code, raised.value.diagnostic.addinfo) == (code, addinfo)


@pytest.mark.parametrize("schema", SCHEMAS, ids=lambda schema: schema.name)
def test_a_schema_is_the_same_by_name_by_uri_and_as_an_element_set(schema):
    expected = built(BOOK, Syntax.XML, schema=schema.name)
    assert etree.fromstring(expected) is not None
    assert built(BOOK, schema=schema.uri) == expected
    assert built(BOOK, Syntax.APPLICATION_XML, schema.name.upper()) == expected
