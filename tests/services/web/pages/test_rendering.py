import re
from importlib.resources import files

import pytest
from babel.messages.extract import DEFAULT_KEYWORDS, extract_from_dir
from babel.messages.pofile import read_po

from services.web.pages.rendering import PACKAGE, preferred_language


def placeholders(text):
    return set(re.findall(r"%\(\w+\)s", str(text)))


def test_every_message_is_in_french_and_none_is_left_over():
    methods = [("**.py", "python"), ("**.html", "jinja2")]
    options, keywords = {"**.html": {"silent": "false"}}, DEFAULT_KEYWORDS | {"marked": None}
    found = extract_from_dir(files(PACKAGE), methods, options, keywords)
    with (files(PACKAGE) / "locale" / "fr.po").open("rb") as file:
        french = [message for message in read_po(file) if message.id]
    assert {(entry.id, entry.context) for entry in french} == {(use[2], use[4]) for use in found}
    for message in french:
        texts = message.string if message.pluralizable else [message.string]
        assert all(texts) and not message.fuzzy, message.id
        assert all(placeholders(text) == placeholders(message.id) for text in texts), message.id


@pytest.mark.parametrize(
    ("header", "language"),
    [("fr-CA,en;q=0.8", "fr"), ("de, fr;q=0.5, en;q=0.7", "en"), ("fr;q=0", "en"), (";;q=", "en")],
)
def test_the_browsers_preference_is_the_default(header, language):
    assert preferred_language(header) == language


def test_changing_language_keeps_the_page_and_is_remembered(reader):
    french = reader.follow(reader.search(q="roy"), "Français")
    assert (french.tree.get("lang"), french.heading) == ("fr", "2 résultats")
    assert "Langue français" in reader.follow(french, "Bonheur").texts("//dl/div")
    missing = reader.get("/absent")
    assert (missing.status, missing.heading) == (404, "Page introuvable")
    faulty = reader.search(form="command", ccl="(roy")
    assert faulty.texts("//*[@id='complaint']/p")[0] == "Cette parenthèse n’est pas refermée."
