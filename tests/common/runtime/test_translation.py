import pytest

from common.runtime.translation import translations

PO = """msgid ""
msgstr ""
"Content-Type: text/plain; charset=utf-8\\n"
"Plural-Forms: nplurals=2; plural=(n > 1);\\n"

msgid "Publisher"
msgstr "Éditeur"

msgid "record"
msgid_plural "records"
msgstr[0] "notice"
msgstr[1] "notices"
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    name = f"translated_{tmp_path.name}"
    (tmp_path / name / "locale").mkdir(parents=True)
    (tmp_path / name / "__init__.py").touch()
    (tmp_path / name / "locale" / "fr.po").write_text(PO, "utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    return name


def test_messages_and_their_plurals_come_from_the_po_file(package):
    french = translations(package, "fr")
    assert french.gettext("Publisher") == "Éditeur"
    assert [french.ngettext("record", "records", n) for n in (0, 2)] == ["notice", "notices"]


@pytest.mark.parametrize("language", ["en", "de", "../locale/fr"])
def test_any_other_language_is_english(package, language):
    assert translations(package, language).gettext("Publisher") == "Publisher"
