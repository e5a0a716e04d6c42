import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from common.model.history import RecordKey
from common.protocols.oai.identifiers import IdentifierScheme

SCHEME = IdentifierScheme("library.example.org", "Main")
TEXT = st.text(st.sampled_from("a/:%2F é#") | st.characters(codec="utf-8", min_codepoint=1))


@pytest.mark.parametrize(
    ("number", "agency", "local"),
    [
        ("123", "", "main/123"),
        ("123", "DLC", "main:DLC/123"),
        ("DLC/123", "", "main/DLC/123"),
        ("n  79/é#%", "A/B", "main:A%2FB/n%20%2079/%C3%A9%23%25"),
        ("(OCoLC)7:1", "", "main/(OCoLC)7:1"),
    ],
)
def test_the_spelling_of_identifiers_never_changes(number, agency, local):
    assert SCHEME.identifier(RecordKey(number, agency)) == f"oai:library.example.org:{local}"


@given(TEXT, TEXT)
def test_any_number_and_agency_make_a_uri_that_leads_back_to_them(number, agency):
    identifier = SCHEME.identifier(RecordKey(number, agency))
    assert re.fullmatch(r"([\w.!~*'();/?:@&=+$,-]|%[0-9A-F]{2})+", identifier, re.ASCII)
    assert SCHEME.key(identifier) == RecordKey(number, agency)


@pytest.mark.parametrize(
    "local", ["other/1", "main2/1", "main", "main:/1", "main/%31", "main/%FF", "main/a%00"]
)
def test_what_the_scheme_would_not_write_names_no_record(local):
    assert SCHEME.key(f"oai:library.example.org:{local}") is None
