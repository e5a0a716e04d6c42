"""A query as search logs and saved work keep it: CCL, unless `cql ` or `pqf ` comes first."""

import re

_FIND = re.compile(r"\A\s*(?:find|f)\s+(?![<=>])", re.I)


def to_saved_query(language: str, text: str) -> str:
    """CCL has `find` before it only where that avoids doubt."""
    if language != "ccl":
        return f"{language} {text}"
    bare = strip_find(text)
    return f"find {bare}" if re.match(r"(?i)(find|f|cql|pqf)\s", bare) else bare


def from_saved_query(kept: str) -> tuple[str, str]:
    """The language and the text."""
    language, space, text = kept.partition(" ")
    return (language, text) if space and language in ("cql", "pqf") else ("ccl", kept)


def strip_find(text: str) -> str:
    return _FIND.sub("", text).strip()
