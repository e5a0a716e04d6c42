"""From the bytes of `amicus.toml` to `Settings`, or to one line that says what is wrong."""

import json
import re
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from difflib import get_close_matches
from typing import Any

import msgspec

from common.model.errors import UserError
from common.runtime.settings.outline import (
    SettingOutline,
    TableOutline,
    as_key,
    as_toml,
    dotted_paths,
    outline,
)
from common.runtime.settings.sections import Settings

_UNDECODED = re.compile("[\udc80-\udcff]")
_HEADING = re.compile(r"[ \t]*\[[ \t]*(\w+)[ \t]*\][ \t]*(#.*)?")
_SYNTAX_HINTS = (
    (r"^[^\"']*[“”‘’«»]", 'use plain quotes (")'),
    ("[\xa0\u2000-\u200b\u202f\u3000\ufeff]", "it has an unusual space; retype it"),
    (r'"[^"]*\\[^"]*"', "put text that has a backslash in single quotes"),
    (r"=\s*(?i:true|false|yes|no|on|off)\s*(#|$)", "write true or false, in lower case"),
    (r"=\s*\d+(,\d+| \d+)+\s*(#|$)", "write numbers like 1000 or 0.5"),
    (r"=\s*(?![\d_]+\s*(#|$))[^\s\"'\[{]", "put text in quotes"),
)


def parse_settings(data: bytes, source: str) -> Settings:
    # Invisible marks come to stand in mid-file when files are joined.
    text = re.sub("(?m)^\ufeff+", "", re.sub("\r+\n?", "\n", _decode(data, source)))
    text = text.rstrip("\0\x1a")
    try:
        document = _parse(text, source)
    except RecursionError:
        raise UserError(f"{source}: its brackets nest too deeply") from None
    # Another encoding does no harm in a comment, but in a value it would be a guess.
    if _UNDECODED.search(text) and (fault := next(_undecoded(document, ""), None)):
        raise UserError(f"{source}: {fault} is not UTF-8; save the file as UTF-8")
    return convert_settings(document, source)


def convert_settings(document: dict[str, Any], source: str) -> Settings:
    try:
        return msgspec.convert(document, Settings)
    except msgspec.ValidationError as error:
        fault = next(_table_faults(outline(), document, ""), str(error))
        raise UserError(f"{source}: {_one_line(fault)}") from None


def _parse(text: str, source: str) -> dict[str, Any]:
    with suppress(ValueError):
        return tomllib.loads(text)
    # TOML allows a section only once, but people append one that the file has higher up.
    lines = _sections_joined(text)
    try:
        return tomllib.loads("\n".join(line for _, line in lines))
    except ValueError as error:
        raise UserError(f"{source}: {_syntax_fault(str(error), lines)}") from None


def _sections_joined(text: str) -> list[tuple[int, str]]:
    """The numbered lines, with those of a repeated section moved up to its first heading."""
    blocks: dict[str | int, list[tuple[int, str]]] = {}
    block = blocks[0] = []
    for number, line in enumerate(text.rstrip().split("\n"), 1):
        if line.lstrip().startswith("["):
            heading = _HEADING.fullmatch(line)
            block = blocks.setdefault(heading[1] if heading else number, [])
            if block:
                continue
        block.append((number, line))
    return [line for block in blocks.values() for line in block]


def _decode(data: bytes, source: str) -> str:
    encoding = json.detect_encoding(data)  # by the byte-order mark, or where the zero bytes fall
    try:
        return data.decode(encoding, "surrogateescape" if "utf-8" in encoding else "strict")
    except UnicodeDecodeError:
        raise UserError(f"{source}: it is not text; save the file as UTF-8") from None


def _undecoded(table: dict[str, Any], prefix: str) -> Iterator[str]:
    for key, value in table.items():
        name = prefix + _one_line(key)
        if isinstance(value, dict) and not _UNDECODED.search(key):
            yield from _undecoded(value, f"{name}.")
        elif _UNDECODED.search(key + as_toml(value)):
            yield name


def _syntax_fault(message: str, lines: list[tuple[int, str]]) -> str:
    found = re.fullmatch(r"(.*) \(at (?:line (\d+), column \d+|end of document)\)", message)
    if found is None:
        return _one_line(message)
    number, line = lines[int(found[2] or len(lines)) - 1]
    cause = found[1][0].lower() + found[1][1:]
    if "overwrite" in cause or "twice" in cause:
        cause = "this is also set higher up"
    else:
        cause = next((hint for form, hint in _SYNTAX_HINTS if re.search(form, line)), cause)
    # Only the name is shown, since the value may be a password.
    name = re.match(r"\s*(\[[^]]{0,60}\]+|[\w.-]{1,60})", line)
    return _one_line(f"line {number}{f' ({name[1]})' if name else ''}: {cause}")


def _table_faults(table: TableOutline, given: object, path: str) -> Iterator[str]:
    if not isinstance(given, dict):
        yield f"{path} must be a table, under the heading [{path}]"
        return
    prefix = f"{path}." if path else ""
    known = {setting.name: setting for setting in table.settings}
    for key, value in given.items():
        if key in known:
            yield from _faults(known[key], value, prefix + key)
        else:
            yield f"{prefix}{as_key(key)} is not a setting{_suggestion(key, table, prefix)}"
    for setting in table.settings:
        if setting.required and setting.name not in given:
            yield f"{prefix}{setting.name} is missing"
    try:
        msgspec.convert(given, table.kind)
    except msgspec.ValidationError as error:
        yield f"[{path}] {error}" if path else str(error)


def _faults(setting: SettingOutline, value: object, path: str) -> Iterator[str]:
    match setting.table, value:
        case TableOutline(count="one") as table, _:
            yield from _table_faults(table, value, path)
        case TableOutline(count="named") as table, dict() as entries:
            for name, entry in entries.items():
                yield from _table_faults(table, entry, f"{path}.{as_key(name)}")
        case TableOutline(count="listed") as table, list() as items:
            for item in items:
                yield from _table_faults(table, item, path)
        case _:
            try:
                msgspec.convert(value, setting.annotation)
            except msgspec.ValidationError:
                yield f"{path} must be {setting.expects}{_instead(value, path)}"


def _instead(value: object, path: str) -> str:
    shown = as_toml(value)
    may_be_secret = "password" in path or "@" in shown
    return "" if may_be_secret or len(shown) > 60 else f", not {shown}"


def _suggestion(key: str, table: TableOutline, prefix: str) -> str:
    key = key.lower().replace("-", "_")
    here = {setting.name: prefix + setting.name for setting in table.settings}
    anywhere: dict[str, str] = {}
    for path, setting in dotted_paths(outline()):
        anywhere.setdefault(setting.name, path)  # `port` is more likely [server]'s than [proxy]'s
    if key not in here and "." in anywhere.get(key, ""):
        return f"; it belongs under [{anywhere[key].rpartition('.')[0]}]"
    for names in (here, anywhere):
        if close := get_close_matches(key, names, n=1, cutoff=0.65):
            return f"; did you mean {names[close[0]]}?"
    return f"; those here are {', '.join(here)}"


def _one_line(text: str) -> str:
    return "".join(it if it.isprintable() else "\ufffd" for it in text)
