import re
import tomllib
from typing import Annotated

import msgspec
import pytest

from common.runtime.settings.schema import SettingsSection, about, dotted_paths, outline
from common.runtime.settings.sections import Settings
from common.runtime.settings.toml_file import commented_toml, parse_settings
from tests.support.needs import ROOT


def uncommented(text):
    return re.sub(r"(?m)^#(?=[\w\[])", "", text)


def test_the_file_shows_every_default_as_it_really_is():
    document = tomllib.loads(uncommented(commented_toml()))
    shown = {name: document[name] for name in ("server", "fleet", "bus", "store", "index")}
    shown |= {name: document[name] for name in ("access", "limits", "logging")}
    assert msgspec.convert(shown, Settings) == Settings()
    assert set(shown["limits"]) == set(Settings().limits.__struct_fields__)
    assert document["aliases"] == {"NAME": {"database": "Default", "charset": "marc-8"}}


def test_every_setting_is_described_and_every_number_bounded():
    for path, setting in dotted_paths(outline(Settings)):
        if not setting.table:
            assert setting.description, path
            assert "number" not in setting.expects or " from " in setting.expects, path


def test_tables_within_tables_are_written_with_their_descriptions():
    class Door(SettingsSection, frozen=True):
        """A way in."""

        width: Annotated[int, about("In feet.", example=3)]

    class House(SettingsSection, frozen=True):
        doors: tuple[Door, ...] = ()
        paint: dict[str, str] = msgspec.field(default_factory=lambda: {"front door": "red"})

    class Street(SettingsSection, frozen=True):
        houses: dict[str, House]

    text = commented_toml(outline(Street))
    assert "# A way in." in text
    assert tomllib.loads(text) == {}
    street = msgspec.convert(tomllib.loads(uncommented(text)), Street)
    assert street == Street({"NAME": House((Door(3),))})


@pytest.mark.parametrize("name", ["front", "workers"])
def test_the_two_host_example_is_valid(name):
    settings = parse_settings((ROOT / f"deploy/two-hosts/{name}.toml").read_bytes(), name)
    assert settings.bus.mir == "tcp://10.0.0.1:2110"
