"""Text to and from any character set, by name."""

import codecs
import re
import unicodedata
from functools import lru_cache

from common.marc.charsets import iso5426, iso5428, marc8
from common.marc.charsets.diacritics import REPLACEMENT
from common.model.errors import UserError

UTF8, MARC8, ISO5426, ISO5428 = "utf-8", "marc-8", "iso5426", "iso5428"
_MARC_CODECS = {MARC8: marc8, ISO5426: iso5426, ISO5428: iso5428}
_ALIASES = {
    **dict.fromkeys(("marc8", "marc8s", "ansel"), MARC8),
    **dict.fromkeys(("iso5428", "iso54281980", "iso54281984"), ISO5428),
    "iso5426": ISO5426,
    "utf8sig": UTF8,
}
# Python counts these as text encodings, but they are notations rather than character sets.
_NOT_CHARSETS = {"idna", "punycode", "unicode-escape", "raw-unicode-escape", "undefined", "charmap"}
# Files that go by the first name commonly hold characters of the second, which extends it.
_SUPERSETS = {"gb2312": "gb18030", "gbk": "gb18030", "big5": "cp950", "euc_kr": "cp949"}


@lru_cache(maxsize=256)
def canonical_name(charset: str) -> str:
    """One name for each set: "marc-8", "iso5426", "iso5428", or Python's own, such as "cp1251".

    Raises `UserError` for a name that is not a character set's.
    """
    if alias := _ALIASES.get(re.sub(r"[-_: ]", "", charset.lower())):
        return alias
    try:
        name = codecs.lookup(charset).name
        if name not in _NOT_CHARSETS and "a".encode(name):
            return name
    except (LookupError, ValueError):
        pass
    raise UserError(
        f"unknown character set {charset!r}: "
        "try utf-8, marc-8, iso5426, iso5428, gb18030, big5, windows-1251, windows-1252 or koi8-r"
    )


def decode_text(data: bytes, charset: str) -> str:
    """Raises UnicodeDecodeError for bytes that are not text in the set."""
    name = canonical_name(charset)
    if name not in _MARC_CODECS:
        try:
            return data.decode(name)
        except UnicodeDecodeError:
            if name not in _SUPERSETS:
                raise
            return data.decode(_SUPERSETS[name])
    text = decode_leniently(data, name)
    if REPLACEMENT in text and text.count(REPLACEMENT) > data.upper().count(b"&#XFFFD;"):
        raise UnicodeDecodeError(name, data, 0, len(data), "bytes that the set lacks")
    return text


def decode_leniently(data: bytes, charset: str) -> str:
    """Bytes that are not text in the set become U+FFFD."""
    name = canonical_name(charset)
    if name not in _MARC_CODECS:
        return data.decode(_SUPERSETS.get(name, name), "replace")
    text: str = _MARC_CODECS[name].decode(data)
    return text


def encode_text(text: str, charset: str) -> bytes:
    """Never fails: a character that the set lacks becomes a reference such as &#x4E2D;."""
    name = canonical_name(charset)
    if name in _MARC_CODECS:
        encoded: bytes = _MARC_CODECS[name].encode(text)
        return encoded
    try:
        return text.encode(name)
    except UnicodeEncodeError:
        # Code pages have é but no combining acute.
        return unicodedata.normalize("NFC", text).encode(name, "amicus-references")


def _references(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    unencodable = error.object[error.start : error.end]
    return "".join(f"&#x{ord(character):04X};" for character in unencodable), error.end


codecs.register_error("amicus-references", _references)
