"""The commented `amicus.toml` and docs/settings.md, both from the settings' own descriptions.

`python -m common.runtime.settings.template > docs/settings.md` renews the page.
"""

import textwrap
from collections.abc import Iterator

from common.runtime.settings.outline import SettingOutline, TableOutline, as_toml, outline

TOML_HEAD = """\
# The settings of this amicus data directory.
#
# Each line like `#name = value` shows a default or an example. To change one, remove its `#`.
# `amicus reload` gives changes to a running fleet, and names those that need a restart.
"""

PAGE_HEAD = """\
# Settings

<!-- Made by `make docs` from the descriptions in common/runtime/settings. Edit those, not this page. -->

Settings are in `amicus.toml` in the data directory. It is written on first use, with every setting
present as a comment. The flags of `amicus serve` override the file. An unknown name or a value out
of bounds is an error that names the setting.

`amicus reload` gives a running fleet the new values, except those marked *restart*.
"""


def commented_toml(root: TableOutline | None = None) -> str:
    lines = [TOML_HEAD]
    for heading, owner, table, optional in _tables(root or outline()):
        lines += ["", *_comment(table.description or owner.description)]
        lines += [f"#{heading}" if optional else heading, ""]
        for setting in _values(table):
            lines += [*_comment(_notes(setting)), f"#{setting.name} = {_sample(setting)}", ""]
    return "\n".join(lines)


def settings_page() -> str:
    lines = [PAGE_HEAD]
    for heading, owner, table, _ in _tables(outline()):
        lines += [f"## `{heading}`", ""]
        lines += [text, ""] if (text := table.description or owner.description) else []
        lines += ["| setting | default | takes | meaning |", "|---|---|---|---|"]
        lines += [*map(_row, _values(table)), ""]
    return "\n".join(lines)


def _tables(
    parent: TableOutline, prefix: str = "", optional: bool = False
) -> Iterator[tuple[str, SettingOutline, TableOutline, bool]]:
    for setting in parent.settings:
        if table := setting.table:
            path = prefix + setting.name + (".NAME" if table.count == "named" else "")
            absent = optional or table.count != "one" or setting.default is None
            yield f"[[{path}]]" if table.count == "listed" else f"[{path}]", setting, table, absent
            yield from _tables(table, f"{path}.", absent)


def _values(table: TableOutline) -> list[SettingOutline]:
    return [setting for setting in table.settings if setting.table is None]


def _notes(setting: SettingOutline) -> str:
    choices = f" It is {setting.expects}." if setting.expects.startswith("one of") else ""
    return (setting.description + choices).strip()


def _sample(setting: SettingOutline) -> str:
    value = setting.example if setting.default is None else setting.default
    return as_toml("" if value is None else value)


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, 100, initial_indent="# ", subsequent_indent="# ")


def _row(setting: SettingOutline) -> str:
    absent = "required" if setting.required else "none"
    default = absent if setting.default is None else f"`{as_toml(setting.default)}`"
    meaning = setting.description + (" *restart*" if setting.restart else "")
    if setting.example is not None:
        meaning += f" For example, `{as_toml(setting.example)}`."
    cells = (f"`{setting.name}`", default, setting.expects, meaning.strip())
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


if __name__ == "__main__":
    print(settings_page(), end="")
