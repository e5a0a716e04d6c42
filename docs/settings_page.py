"""Writes docs/settings.md from the settings' own descriptions. `make docs` runs it."""

from common.runtime.settings.schema import SettingOutline, as_toml, outline, toml_tables
from common.runtime.settings.sections import Settings

HEAD = """\
# Settings

<!-- Made by `make docs` from the descriptions in common/runtime/settings. \
Edit those, not this page. -->

Settings are in `amicus.toml` in the data directory. It is written on first use, with every setting
present as a comment. The flags of `amicus serve` override the file. An unknown name or a value out
of bounds is an error that names the setting.

`amicus reload` gives a running fleet the new values, except those marked *restart*.
"""


def settings_page() -> str:
    lines = [HEAD]
    for table in toml_tables(outline(Settings)):
        lines += [f"## `{table.heading}`", ""]
        if table.description:
            lines += [table.description, ""]
        lines += ["| setting | default | takes | meaning |", "|---|---|---|---|"]
        lines += [*map(_row, table.settings), ""]
    return "\n".join(lines)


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
