import pytest

from common.marc.charsets.codecs import encode_text
from common.marc.stored import Flavour
from common.model.oids import Syntax
from common.records.display import RecordSummary, labelled_lines, summarise
from common.records.tables import load_table
from tests.common.records.samples import BOOK, FRENCH, NAME, RUSSIAN, SERIAL_RUN, built
from tests.support.records import record


def test_a_full_display_shows_everything_public():
    assert built(BOOK, Syntax.SUTRS, holdings=[SERIAL_RUN]).decode().splitlines() == [
        "Title:         L'œuvre de Montréal : rêver & écrire / Éléna Côté.",
        "Author:        Côté, Éléna, 1950-",
        "Other author:  Straße, Jürgen",
        "Edition:       2e éd.",
        "Published:     Montréal : Boréal, 1998.",
        "Description:   320 p. ; 24 cm.",
        "Material:      Book",
        "Language:      French",
        "Note:          Prix : 20 €.",
        "Subject:       Rêves -- Québec (Province) -- 20e siècle.",
        "ISBN:          0806513284 (pbk.)",
        "Online:        https://example.org/a?b=1&c=2/",
        "Held at:       QMM, Redpath, Périodiques | AP2 .O3 | c.1"
        " | v.1:no.1(1990:Jan.)-v.5:no.12(1994:Dec.); Suppl.: 1992 | Ask at the desk",
        "Record number: b1",
    ]


def test_french_is_chosen_by_the_form_or_by_the_element_set():
    text = built(BOOK, Syntax.SUTRS, "B-fr", charset="latin-1")
    assert text == built(BOOK, Syntax.SUTRS, "B", charset="latin-1", language="fr-CA")
    labels = [line.partition(":")[0] for line in text.decode("latin-1").splitlines()]
    assert labels == ["Titre", "Auteur", "Édition", "Publication", "ISBN", "No de notice"]


@pytest.mark.parametrize("table", ["labels", "materials"])
def test_marc_8_can_spell_every_label(table):
    labels = [row[language] for row in load_table(table) for language in ("en", "fr")]
    assert [label for label in labels if b"&#x" in encode_text(label, "marc-8")] == []


def test_another_script_follows_the_field_that_it_belongs_to():
    shown = [(line.tag, line.text) for line in labelled_lines(RUSSIAN, Flavour.MARC21, brief=True)]
    assert shown[:4] == [
        ("245", "Voĭna i mir."),
        ("880", "Война и мир."),
        ("100", "Tolstoĭ, Lev."),
        ("880", "Толстой, Лев."),
    ]


def test_control_characters_never_reach_a_display():
    stored = record("245 00 $aRed\x1b[31m\x9b alert\r\nNote: forged")
    assert labelled_lines(stored, Flavour.MARC21)[0].text == "Red [31m  alert Note: forged"


def test_a_summary_has_each_fact_without_its_punctuation():
    assert summarise(BOOK, Flavour.MARC21, "fr") == RecordSummary(
        control_number="b1",
        title="L'œuvre de Montréal : rêver & écrire",
        author="Côté, Éléna, 1950-",
        edition="2e éd.",
        place="Montréal",
        publisher="Boréal",
        year="1998",
        material="Livre",
        material_key="book",
        language="fre",
        isbn="0806513284",
        link="https://example.org/a?b=1&c=2/",
    )


def test_unimarc_and_authority_records_have_summaries():
    french = summarise(FRENCH, Flavour.UNIMARC)
    assert (french.title, french.publisher, french.year) == (
        "L'étranger : roman",
        "Gallimard",
        "1972",
    )
    assert summarise(NAME, Flavour.MARC21).title == "Twain, Mark, 1835-1910"
