"""The commented `amicus.toml`, made from the settings' own descriptions."""

import textwrap

from common.runtime.settings.schema import (
    SettingOutline,
    TableOutline,
    as_toml,
    outline,
    toml_tables,
)
from common.runtime.settings.sections import Settings

TOML_HEAD = """\
# The settings of this amicus data directory.
#
# Each line like `#name = value` shows a default or an example. To change one, remove its `#`.
# `amicus reload` gives changes to a running fleet, and names those that need a restart.
"""


def commented_toml(root: TableOutline | None = None) -> str:
    """The file that a new data directory gets, with every setting present as a comment."""
    lines = [TOML_HEAD]
    for table in toml_tables(root or outline(Settings)):
        lines += ["", *_comment_lines(table.description)]
        lines += [f"#{table.heading}" if table.is_optional else table.heading, ""]
        for setting in table.settings:
            lines += _commented_setting(setting)
    return "\n".join(lines)


def _commented_setting(setting: SettingOutline) -> list[str]:
    choices = f" It is {setting.expects}." if setting.has_choices else ""
    value = setting.example if setting.default is None else setting.default
    assignment = f"#{setting.name} = {as_toml('' if value is None else value)}"
    return [*_comment_lines((setting.description + choices).strip()), assignment, ""]


def _comment_lines(text: str) -> list[str]:
    return textwrap.wrap(text, 100, initial_indent="# ", subsequent_indent="# ")
