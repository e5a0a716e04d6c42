"""The settings as a tree of descriptions, from which errors, comments and the manual are made."""

import inspect
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import msgspec
from msgspec import NODEFAULT, Struct
from msgspec import inspect as types

from common.runtime.settings.sections import Settings

_KINDS: dict[type[types.Type], str] = {
    types.BoolType: "true or false",
    types.IntType: "a whole number",
    types.FloatType: "a number",
    types.StrType: "text in quotes",
    types.DictType: "a table",
    types.StructType: "a table",
}


@dataclass(frozen=True)
class SettingOutline:
    name: str
    annotation: Any
    expects: str
    description: str
    required: bool
    default: object  # as builtins; None if TOML cannot say it
    example: object
    restart: bool
    table: "TableOutline | None"  # if it holds further settings


@dataclass(frozen=True)
class TableOutline:
    kind: type[Struct]
    count: Literal["one", "named", "listed"]  # [a], [a.NAME] or [[a]]
    description: str
    settings: tuple[SettingOutline, ...]


def outline(kind: type[Struct] = Settings) -> TableOutline:
    table = _table(types.type_info(kind))
    assert table is not None
    return table


def dotted_paths(table: TableOutline, prefix: str = "") -> Iterator[tuple[str, SettingOutline]]:
    """Each setting and table with its dotted name, short of those in tables that operators name."""
    for setting in table.settings:
        yield prefix + setting.name, setting
        if setting.table and setting.table.count == "one":
            yield from dotted_paths(setting.table, f"{prefix}{setting.name}.")


def as_toml(value: object) -> str:
    match value:
        case bool() | str():
            return json.dumps(value, ensure_ascii=False)
        case int() if abs(value) > 99_999:
            return f"{value:_}"
        case list() | tuple():
            return f"[{', '.join(map(as_toml, value))}]"
        case dict():
            pairs = ", ".join(f"{as_key(str(key))} = {as_toml(it)}" for key, it in value.items())
            return f"{{ {pairs} }}" if pairs else "{}"
    return str(value)


def as_key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else as_toml(name)


def _table(info: types.Type) -> TableOutline | None:
    count: Literal["one", "named", "listed"] = "one"
    info = _bare(info)
    if isinstance(info, types.DictType):
        info, count = _bare(info.value_type), "named"
    elif isinstance(info, types.CollectionType):
        info, count = _bare(info.item_type), "listed"
    if not isinstance(info, types.StructType):
        return None
    fields = zip(msgspec.structs.fields(info.cls), info.fields, strict=True)
    settings = tuple(_setting(field.type, described) for field, described in fields)
    return TableOutline(info.cls, count, inspect.cleandoc(info.cls.__doc__ or ""), settings)


def _setting(annotation: Any, field: types.Field) -> SettingOutline:
    metadata = field.type if isinstance(field.type, types.Metadata) else types.Metadata(field.type)
    schema = metadata.extra_json_schema or {}
    default = field.default if field.default_factory is NODEFAULT else field.default_factory()
    return SettingOutline(
        name=field.encode_name,
        annotation=annotation,
        expects=_expects(field.type),
        description=schema.get("description", ""),
        required=field.required,
        default=None if default is NODEFAULT else msgspec.to_builtins(default),
        example=next(iter(schema.get("examples", ())), None),
        restart=(metadata.extra or {}).get("restart", False),
        table=_table(field.type),
    )


def _bare(info: types.Type) -> types.Type:
    """Without its description, and without None, which TOML cannot say."""
    if isinstance(info, types.Metadata):
        return _bare(info.type)
    if isinstance(info, types.UnionType):
        real = [it for it in info.types if not isinstance(it, types.NoneType)]
        return _bare(real[0]) if len(real) == 1 else types.UnionType(tuple(real))
    return info


def _expects(info: types.Type) -> str:
    info = _bare(info)
    match info:
        case types.LiteralType():
            return "one of " + ", ".join(map(as_toml, info.values))
        case types.EnumType():
            return "one of " + ", ".join(as_toml(member.value) for member in info.cls)
        case types.UnionType():
            return " or ".join(map(_expects, info.types))
        case types.CollectionType():
            return f"a list in brackets, each item {_expects(info.item_type)}"
        case types.IntType() | types.FloatType():
            return _KINDS[type(info)] + _bounds(info)
    return _KINDS.get(type(info), "another kind of value")


def _bounds(info: types.IntType | types.FloatType) -> str:
    if info.ge is not None and info.le is not None:
        return f" from {_figure(info.ge)} to {_figure(info.le)}"
    bounds = {"of at least": info.ge, "above": info.gt, "of at most": info.le, "below": info.lt}
    return " and".join(f" {word} {_figure(it)}" for word, it in bounds.items() if it is not None)


def _figure(number: float) -> str:
    return as_toml(int(number) if number == int(number) else number)
