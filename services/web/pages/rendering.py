"""Templates, and the words and numbers of each language."""

import re
from functools import cache, partial
from hashlib import blake2b
from importlib.resources import files
from typing import Any
from urllib.parse import urlencode

from babel.dates import format_datetime, format_timedelta
from babel.numbers import format_decimal, format_percent
from jinja2 import Environment, PackageLoader, StrictUndefined

from common.records.display import language_name
from common.records.fields import clean_text
from common.runtime.translation import LANGUAGES, translations
from common.semantics.text.analyser import Analyser
from services.web.pages import forms

PACKAGE = "services.web.pages"
ASSET_TYPES = {"site.css": "text/css", "icon.svg": "image/svg+xml"}
_fold = Analyser().fold
_SAFE_LINK = re.compile(r"(?:https?|ftp)://[^\s/\\]\S*", re.IGNORECASE)
_WISH = re.compile(r"\s*([a-z]+)[\w-]*\s*(?:;\s*q=([01](?:\.[0-9]*)?))?\s*")


@cache
def environment(language: str) -> Environment:
    made = Environment(
        loader=PackageLoader(PACKAGE),
        extensions=["jinja2.ext.i18n"],
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    messages = translations(PACKAGE, language)
    made.install_gettext_translations(messages, newstyle=True)  # type: ignore[attr-defined]
    made.globals.update(language=language, forms=forms, url=url, asset_url=_asset_url)
    made.filters.update(
        translated=messages.gettext,
        clean=clean_text,
        number=partial(format_decimal, locale=language),
        percent=partial(format_percent, locale=language),
        moment=partial(format_datetime, format="d MMM y, HH:mm 'UTC'", locale=language),
        duration=partial(format_timedelta, locale=language),
        value_of=partial(_value_of, language),
        by_language_name=partial(sorted, key=lambda code: _fold(language_name(code, language))),
    )
    made.tests.update(safe_link=_SAFE_LINK.fullmatch)
    return made


def preferred_language(accept_language: str) -> str:
    wishes = filter(None, map(_WISH.fullmatch, accept_language.lower().split(",")))
    weights = [(float(wish[2] or 1), wish[1]) for wish in wishes if wish[1] in LANGUAGES]
    return max([(0.0, LANGUAGES[0]), *weights], key=lambda each: each[0])[1]


def url(path: str, **parameters: Any) -> str:
    given = {name: value for name, value in parameters.items() if value}
    return f"{path}?{urlencode(given, doseq=True)}" if given else path


@cache
def asset(name: str) -> bytes:
    return (files(PACKAGE) / "static" / name).read_bytes()


@cache
def _asset_url(name: str) -> str:
    """It changes with the file, so browsers can keep each for good."""
    return f"/static/{name}?v={blake2b(asset(name), digest_size=4).hexdigest()}"


def _value_of(language: str, value: str, index: str) -> str:
    """An index's value, with a code put into words."""
    if index == "language":
        name = language_name(value, language)
        return name if name == value else name[:1].upper() + name[1:]
    if index == "material-type" and value in forms.MATERIALS:
        return translations(PACKAGE, language).gettext(forms.MATERIALS[value])
    return value.upper() if index == "institution" else clean_text(value).replace(" -- ", " — ")
