import pytest
from hypothesis import given
from hypothesis import strategies as st

from common.semantics.text.normalisers import NORMALISERS


@pytest.mark.parametrize(
    ("normaliser", "text", "forms"),
    [
        ("isbn", "0806513284 (pbk.)", ["0806513284", "9780806513287"]),
        ("isbn", "ISBN-13: 978‐0‐8065‐1328‐7", ["9780806513287", "0806513284"]),
        ("isbn", "0 8044 2957 X 2 vols", ["080442957x", "9780804429573"]),
        ("isbn", "0806513284 195", ["0806513284", "9780806513287"]),
        ("isbn", "0806513285", ["0806513285"]),
        ("isbn", "979-10-90636-07-1", ["9791090636071"]),
        ("isbn", "(pbk.)", []),
        ("issn", "ISSN 1234-567X (print)", ["1234567x"]),
        ("lccn", "n 78-890351 ", ["n78890351"]),
        ("lccn", "85-2", ["85000002"]),
        ("lccn", "2001-1114", ["2001001114"]),
        ("lccn", "   75425165 //r75", ["75425165"]),
        ("oclc", "(OCoLC)ocm00012345 800115", ["12345"]),
        ("oclc", "on1234567890", ["1234567890"]),
        ("oclc", "00012345", ["12345"]),
        ("oclc", "1234-5678", []),
        ("marked-oclc", "12345", []),
        ("marked-oclc", "(DLC)12345", []),
        ("key", " CO_UNI\u200e ", ["co_uni"]),
        ("number", "GB-99 12", ["gb9912"]),
        ("call-number", "QA76.9.D3 S65", ["qa 76.9 d 3 s 65"]),
        ("call-number", "338.4/7/0973", ["338.470973"]),
        ("call-number", "C813'.54", ["c 813.54"]),
        ("call-number", "I 19.3/2:", ["i 19.3 2"]),
        ("year", "[c1987]", ["1987"]),
        ("year", "19uu", []),
        ("date", "990101", ["19990101"]),
        ("date", "240131", ["20240131"]),
        ("languages", "engFRE", ["eng", "fre"]),
        ("code", "|||", []),
        ("coded", " ", ["#"]),
    ],
)
def test_a_value_is_indexed_under_its_forms(normaliser, text, forms):
    assert NORMALISERS[normaliser](text) == forms


@given(st.text() | st.text("0123456789xX-/.' ²٣(ocm)"))
def test_no_text_breaks_a_normaliser_or_is_indexed_as_nothing(text):
    for normalise in NORMALISERS.values():
        assert all(normalise(text))
