"""Gettext translations, read from a package's .po files so that no compiled file is kept."""

from functools import cache
from gettext import GNUTranslations, NullTranslations
from importlib.resources import files
from io import BytesIO

LANGUAGES = ("en", "fr")  # messages are written in the first


@cache
def translations(package: str, language: str) -> NullTranslations:
    """The messages of `package`'s locale/LANGUAGE.po. With no such file they stay in English."""
    source = files(package) / "locale" / f"{language}.po"
    if language not in LANGUAGES or not source.is_file():
        return NullTranslations()
    from babel.messages.mofile import write_mo  # slow to import, and English does not need it
    from babel.messages.pofile import read_po

    compiled = BytesIO()
    with source.open("rb") as file:
        write_mo(compiled, read_po(file, locale=language, abort_invalid=True))
    compiled.seek(0)
    return GNUTranslations(compiled)


def N_(message: str) -> str:
    """Mark a message for extraction, as gettext's `N_` does. It is translated where it is shown."""
    return message
