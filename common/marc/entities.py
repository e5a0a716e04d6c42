"""HTML's entities, which web forms and careless conversions leave in records' text."""

import html
import re
from html.entities import html5, name2codepoint

# HTML5's shortest names are also the ends of such abbreviations as "Arts&Sc;".
_NAMES = {name[:-1] for name in html5 if len(name) > 4 and name[-1] == ";"} | name2codepoint.keys()
_URL_OR_ENTITY = re.compile(
    r"://\S++|&(?:amp;)*(#[0-9]{1,7}|#[xX][0-9A-Fa-f]{1,6}|[A-Za-z][A-Za-z0-9]{1,30});"
)


def resolve_entities(text: str) -> str:
    """Turn `&eacute;`, `&#233;` and `&amp;eacute;` into é. A URL is left as it is."""
    return _URL_OR_ENTITY.sub(_character, text)


def _character(found: re.Match[str]) -> str:
    name = found[1]
    if not name:
        return found[0]
    return html.unescape(f"&{name};") if name[0] == "#" or name in _NAMES else f"&{name};"
