"""What every section of `amicus.toml` has in common."""

from msgspec import Meta, Struct


class SettingsSection(Struct, frozen=True, forbid_unknown_fields=True):
    """A table of settings. A misspelt name is an error, not a silent default.

    A section's docstring and its fields' `about` become the comments of `amicus.toml` and the text
    of docs/settings.md. A `ValueError` from `__post_init__` is shown to the operator.
    """


def about(
    description: str,
    least: float | None = None,
    most: float | None = None,
    *,
    example: object = None,
    restart: bool = False,
) -> Meta:
    """Describe and bound a setting. With `restart`, `amicus reload` leaves it as it was."""
    examples = None if example is None else [example]
    return Meta(
        description=description, ge=least, le=most, examples=examples, extra={"restart": restart}
    )
