"""The stored form of a logged or saved query: CCL, unless `cql ` or `pqf ` comes first."""

import re

_FIND = re.compile(r"\A\s*(?:find|f)\s+(?![<=>])", re.I)


def to_saved_query(language: str, text: str) -> str:
    """The stored form. CCL keeps `find` only if its first word would be read as a prefix."""
    if language != "ccl":
        return f"{language} {text}"
    query = strip_find(text)
    return f"find {query}" if re.match(r"(?i)(find|f|cql|pqf)\s", query) else query


def from_saved_query(saved: str) -> tuple[str, str]:
    """The language and the text of a stored query."""
    language, space, text = saved.partition(" ")
    return (language, text) if space and language in ("cql", "pqf") else ("ccl", saved)


def strip_find(text: str) -> str:
    """A CCL command without its leading `find` or `f`."""
    return _FIND.sub("", text).strip()
