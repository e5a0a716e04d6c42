import socket
import unicodedata

import pytest
from lxml import etree

from common.marc.stored import Flavour
from common.model.errors import UserError
from common.model.oids import Syntax
from common.model.retrieval import RecordForm, RetrievedRecord
from common.records.builder import build_record
from common.runtime.settings.proxy import ProxyTarget
from services.proxy.conversion import RecordConverter
from tests.support.records import record

BOOK = record("001 1", "245 10 $aRêver à Montréal", "852 __ $aBAnQ$bRéserve$hPS8539")
TITLE = '<t><xsl:value-of select="//*[@tag=245]/*"/></t>'


def sent(syntax=Syntax.MARC21, charset="marc-8"):
    return RetrievedRecord(
        "Default", *build_record(BOOK, Flavour.MARC21, (), RecordForm(syntax, charset=charset))
    )


def conversion(form, folder=None, **settings):
    return RecordConverter(ProxyTarget(("localhost",), **settings), folder).conversion_for(form)


def text(converted):
    return unicodedata.normalize("NFC", converted.data.decode(errors="replace"))


def styled(folder, body, top=""):
    (folder / "our.xsl").write_text(
        '<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform" '
        'xmlns:e="http://exslt.org/common" extension-element-prefixes="e">'
        f'{top}<xsl:template match="/">{body}</xsl:template></xsl:stylesheet>'
    )
    form = RecordForm(Syntax.XML, "Ours")
    return conversion(form, folder, stylesheets={"ours": "our.xsl"}).apply(sent())


def test_marc_passes_untouched_unless_a_character_set_is_asked_for():
    assert conversion(RecordForm(Syntax.MARC21)).apply(sent()) == sent()


@pytest.mark.parametrize("syntax", [Syntax.MARC21, Syntax.OPAC, Syntax.SUTRS])
def test_marc_8_becomes_utf_8_by_negotiation_or_by_setting(syntax):
    assert "Montréal" not in text(sent(syntax))
    for converting in (
        conversion(RecordForm(syntax, charset="utf-8"), record_charset="marc-8"),
        conversion(RecordForm(syntax), record_charset="marc-8", client_charset="utf-8"),
    ):
        converted = converting.apply(sent(syntax))
        assert "Rêver à Montréal" in text(converted)
        assert "Réserve" in text(converted)
        assert syntax != Syntax.MARC21 or converted.data[9:10] == b"a"


@pytest.mark.parametrize("schema", ["marcxml", "marcxchange", "dc", "mods", "opacxml"])
def test_each_xml_schema_is_built_from_marc(schema):
    building = conversion(RecordForm(Syntax.XML, schema=schema))
    assert building.upstream_form == RecordForm(Syntax.MARC21, "F")
    assert "Rêver à Montréal" in text(building.apply(sent()))


def test_opacxml_keeps_the_holdings_of_an_opac_record():
    building = conversion(
        RecordForm(Syntax.XML, schema="opacxml"), opac=True, record_charset="marc-8"
    )
    assert building.upstream_form.syntax == Syntax.OPAC
    root = etree.fromstring(text(building.apply(sent(Syntax.OPAC))))
    assert root.findtext("holdings/holding/localLocation") == "Réserve"


def test_xml_that_only_the_server_knows_is_left_to_it():
    server_form = RecordForm(Syntax.XML, "zebra::meta")
    assert conversion(server_form) == (server_form, None)
    assert conversion(RecordForm(Syntax.XML), build_xml=False) == (RecordForm(Syntax.XML), None)


@pytest.mark.parametrize("syntax", [Syntax.MARC21, Syntax.OPAC])
def test_an_unreadable_record_becomes_a_diagnostic(syntax):
    converting = conversion(RecordForm(syntax, charset="utf-8"))
    assert converting.apply(RetrievedRecord("Default", syntax, b"nonsense")).code == 14


def test_a_stylesheet_may_include_local_files_and_always_gives_utf_8(tmp_path):
    (tmp_path / "part.xsl").write_text(
        '<stylesheet version="1.0" xmlns="http://www.w3.org/1999/XSL/Transform">'
        '<output encoding="ISO-8859-1"/></stylesheet>'
    )
    converted = styled(tmp_path, TITLE, '<xsl:include href="part.xsl"/>')
    assert text(converted) == "<t>Rêver à Montréal</t>"


def test_a_stylesheet_cannot_write_a_file_or_use_the_network(tmp_path):
    assert (
        styled(tmp_path, f'<t><e:document href="{tmp_path}/out"><a/></e:document></t>').code == 14
    )
    assert not (tmp_path / "out").exists()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/a.xsl"
        assert styled(tmp_path, f"<t><xsl:copy-of select=\"document('{url}')\"/></t>").code == 14
        with pytest.raises(UserError, match="cannot use the stylesheet"):
            styled(tmp_path, TITLE, f'<xsl:include href="{url}"/>')
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


def test_a_record_in_an_unknown_set_names_the_setting_unless_it_is_set():
    data = sent().data.replace(b"Montr", b"\xff" * 5).replace(b"ver ", b"\xfc" * 4)
    garbled = RetrievedRecord("", Syntax.MARC21, data)
    form = RecordForm(Syntax.MARC21, charset="utf-8")
    assert "name it with record_charset," in conversion(form).apply(garbled).addinfo
    assert "name it" not in conversion(form, record_charset="ascii").apply(garbled).addinfo
