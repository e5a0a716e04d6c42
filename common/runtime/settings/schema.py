"""How settings are declared, and the outline of them from which errors and comments are made."""

import inspect
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import msgspec
from msgspec import NODEFAULT, Meta, Struct
from msgspec import inspect as types

_TYPE_DESCRIPTIONS: dict[type[types.Type], str] = {
    types.BoolType: "true or false",
    types.IntType: "a whole number",
    types.FloatType: "a number",
    types.StrType: "text in quotes",
    types.DictType: "a table",
    types.StructType: "a table",
}


class SettingsSection(Struct, frozen=True, forbid_unknown_fields=True):
    """A table of settings. A misspelt name is an error, not a silent default.

    A section's docstring and its fields' `about` become the comments of `amicus.toml` and the text
    of docs/settings.md. A `ValueError` from `__post_init__` is shown to the operator.
    """


def about(
    description: str,
    minimum: float | None = None,
    maximum: float | None = None,
    *,
    example: object = None,
    restart: bool = False,
) -> Meta:
    """Describe and bound a setting. With `restart`, `amicus reload` leaves it as it was."""
    examples = None if example is None else [example]
    return Meta(
        description=description,
        ge=minimum,
        le=maximum,
        examples=examples,
        extra={"restart": restart},
    )


@dataclass(frozen=True)
class SettingOutline:
    """What the declaration of one setting says."""

    name: str
    annotation: Any
    expects: str  # in words, such as "a whole number from 1 to 256"
    has_choices: bool  # it takes one of a fixed list of values
    description: str
    required: bool
    default: object  # as builtins; None if there is none that TOML can express
    example: object
    restart: bool
    table: "TableOutline | None"  # if it holds further settings


@dataclass(frozen=True)
class TableOutline:
    """What the declaration of a table says."""

    kind: type[Struct]
    count: Literal["one", "named", "listed"]  # [a], [a.NAME] or [[a]]
    description: str
    settings: tuple[SettingOutline, ...]


class TomlTable(NamedTuple):
    """One heading of the file, with the values that stand directly under it."""

    heading: str  # such as "[server]" or "[aliases.NAME]"
    description: str
    settings: list[SettingOutline]
    is_optional: bool  # the defaults have no such table


def outline(kind: type[Struct]) -> TableOutline:
    """Inspect a struct of settings, and the tables within it."""
    table = _table_outline(types.type_info(kind))
    assert table is not None
    return table


def dotted_paths(table: TableOutline, prefix: str = "") -> Iterator[tuple[str, SettingOutline]]:
    """Each setting and table with its dotted name, except those inside named or listed tables."""
    for setting in table.settings:
        yield prefix + setting.name, setting
        if setting.table and setting.table.count == "one":
            yield from dotted_paths(setting.table, f"{prefix}{setting.name}.")


def toml_tables(
    parent: TableOutline, prefix: str = "", is_optional: bool = False
) -> Iterator[TomlTable]:
    """Every table below this one, in the order of the file."""
    for setting in parent.settings:
        if table := setting.table:
            path = prefix + setting.name + (".NAME" if table.count == "named" else "")
            heading = f"[[{path}]]" if table.count == "listed" else f"[{path}]"
            values = [child for child in table.settings if child.table is None]
            optional = is_optional or table.count != "one" or setting.default is None
            yield TomlTable(heading, table.description or setting.description, values, optional)
            yield from toml_tables(table, f"{path}.", optional)


def as_toml(value: object) -> str:
    """A value as it is written in TOML."""
    match value:
        case bool() | str():
            return json.dumps(value, ensure_ascii=False)
        case int() if abs(value) > 99_999:
            return f"{value:_}"
        case list() | tuple():
            return f"[{', '.join(map(as_toml, value))}]"
        case dict():
            pairs = ", ".join(
                f"{as_key(str(key))} = {as_toml(item)}" for key, item in value.items()
            )
            return f"{{ {pairs} }}" if pairs else "{}"
    return str(value)


def as_key(name: str) -> str:
    """A key as it is written in TOML, in quotes if it needs them."""
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else as_toml(name)


def _table_outline(info: types.Type) -> TableOutline | None:
    count: Literal["one", "named", "listed"] = "one"
    info = _unwrap(info)
    if isinstance(info, types.DictType):
        info, count = _unwrap(info.value_type), "named"
    elif isinstance(info, types.CollectionType):
        info, count = _unwrap(info.item_type), "listed"
    if not isinstance(info, types.StructType):
        return None
    fields = zip(msgspec.structs.fields(info.cls), info.fields, strict=True)
    settings = tuple(_setting_outline(field.type, info) for field, info in fields)
    return TableOutline(info.cls, count, inspect.cleandoc(info.cls.__doc__ or ""), settings)


def _setting_outline(annotation: Any, field: types.Field) -> SettingOutline:
    metadata = field.type if isinstance(field.type, types.Metadata) else types.Metadata(field.type)
    schema = metadata.extra_json_schema or {}
    default = field.default if field.default_factory is NODEFAULT else field.default_factory()
    return SettingOutline(
        name=field.encode_name,
        annotation=annotation,
        expects=_describe_type(field.type),
        has_choices=isinstance(_unwrap(field.type), types.LiteralType | types.EnumType),
        description=schema.get("description", ""),
        required=field.required,
        default=None if default is NODEFAULT else msgspec.to_builtins(default),
        example=next(iter(schema.get("examples", ())), None),
        restart=(metadata.extra or {}).get("restart", False),
        table=_table_outline(field.type),
    )


def _unwrap(info: types.Type) -> types.Type:
    """The type without its metadata, and without None, which TOML cannot express."""
    if isinstance(info, types.Metadata):
        return _unwrap(info.type)
    if isinstance(info, types.UnionType):
        members = [member for member in info.types if not isinstance(member, types.NoneType)]
        return _unwrap(members[0]) if len(members) == 1 else types.UnionType(tuple(members))
    return info


def _describe_type(info: types.Type) -> str:
    info = _unwrap(info)
    match info:
        case types.LiteralType():
            return "one of " + ", ".join(map(as_toml, info.values))
        case types.EnumType():
            return "one of " + ", ".join(as_toml(member.value) for member in info.cls)
        case types.UnionType():
            return " or ".join(map(_describe_type, info.types))
        case types.CollectionType():
            return f"a list in brackets, each item {_describe_type(info.item_type)}"
        case types.IntType() | types.FloatType():
            return _TYPE_DESCRIPTIONS[type(info)] + _describe_bounds(info)
    return _TYPE_DESCRIPTIONS.get(type(info), "another kind of value")


def _describe_bounds(info: types.IntType | types.FloatType) -> str:
    if info.ge is not None and info.le is not None:
        return f" from {_format_number(info.ge)} to {_format_number(info.le)}"
    bounds = {"of at least": info.ge, "above": info.gt, "of at most": info.le, "below": info.lt}
    return " and".join(
        f" {word} {_format_number(bound)}" for word, bound in bounds.items() if bound is not None
    )


def _format_number(number: float) -> str:
    return as_toml(int(number) if number == int(number) else number)
