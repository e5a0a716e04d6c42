"""A subfield's text, made fit to show."""

import re
import unicodedata

from common.marc.entities import resolve_entities

_NON_SORTING_MARKS = re.compile("[\x88\x89\x98\x9c]")
_CONTROL_CHARACTERS = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029]+")


def clean_text(text: str) -> str:
    """The text in NFC, on one line, without entities, control characters or non-sorting marks."""
    if "&" in text:
        text = resolve_entities(text)
    if not text.isprintable():
        text = _CONTROL_CHARACTERS.sub(" ", _NON_SORTING_MARKS.sub("", text))
    return unicodedata.normalize("NFC", text).strip()
