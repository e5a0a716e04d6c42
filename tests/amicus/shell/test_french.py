import re

from babel.messages.extract import extract_from_dir

from amicus.shell.dispatch import _ACTIONS, COMMANDS, resolve_command
from common.query.ccl import bundled_indexes
from common.runtime.translation import translations
from tests.support.needs import ROOT

FRENCH = translations("amicus.shell", "fr")


def test_every_message_has_a_translation_with_the_same_blanks():
    messages = {found[2] for found in extract_from_dir(ROOT / "amicus" / "shell")}
    messages |= {index.label for index in bundled_indexes().indexes.values()}
    assert len(messages) > 80
    for message in messages:
        key = (message[0], 0) if isinstance(message, tuple) else message
        blanks = (sorted(re.findall(r"{\w+}", it)) for it in (str(key), FRENCH._catalog[key]))
        assert next(blanks) == next(blanks), message


def test_each_command_answers_to_its_names_with_or_without_accents():
    assert [each["en"] for each in COMMANDS] == list(_ACTIONS)
    for each in COMMANDS:
        names = filter(None, (each["en"], each["fr"], each["fr"].replace("é", "E"), each["short"]))
        assert set(map(resolve_command, names)) == {each["en"]}
