"""Writes XML as strings, since building a tree for each record costs several times as much."""

import re

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1c\ufffe\uffff]")
# A parser would turn tabs and line ends into blanks in attributes, and CR into LF anywhere.
_REFERENCES = {
    "&": "&amp;",
    "<": "&lt;",
    ">": "&gt;",
    '"': "&quot;",
    "\t": "&#9;",
    "\n": "&#10;",
    "\r": "&#13;",
}
_SPECIAL = re.compile('[&<>"\x00-\x1f\ud800-\udfff\ufffe\uffff]')
_SPECIAL_BYTES = b'&<>"\xef' + bytes(range(0x1D))  # U+FFFE and U+FFFF begin with EF


def escape(text: str) -> str:
    """Text that is safe as content or as an attribute. What XML cannot carry becomes U+FFFD."""
    return _SPECIAL.sub(_reference, text)


def needs_escape(fields: bytes) -> bool:
    """False if nothing but ISO 2709's separators would be changed by `escape`."""
    return len(fields.translate(None, _SPECIAL_BYTES)) < len(fields)


def forbidden_in(fields: str) -> list[str]:
    """The characters, apart from ISO 2709's separators, that XML cannot carry."""
    return sorted(set(_NOT_XML.findall(fields)))


def element(name: str, text: str, /, **attributes: str) -> str:
    """An element of text, or nothing if there is no text."""
    return parent(name, escape(text), **attributes)


def parent(name: str, /, *children: str, **attributes: str) -> str:
    """An element of other elements, or nothing if they are all empty."""
    content = "".join(children)
    return f"<{name}{_attributes(attributes)}>{content}</{name}>" if content else ""


def node(name: str, /, *children: str, **attributes: str) -> str:
    """An element that is there even when it is empty."""
    return parent(name, *children, **attributes) or f"<{name}{_attributes(attributes)}/>"


def _reference(found: re.Match[str]) -> str:
    return _REFERENCES.get(found[0], "\ufffd")


def _attributes(attributes: dict[str, str]) -> str:
    if not attributes:
        return ""
    return "".join([f' {name}="{escape(value)}"' for name, value in attributes.items() if value])
