"""Character sets: text on the wire, and negotiating a set and a language in Init.

A character set of None is one that neither a negotiation nor a database alias has named.
"""

import encodings
import pkgutil
import re
import unicodedata
from contextlib import suppress
from encodings.aliases import aliases
from functools import cache
from typing import NamedTuple

from common.asn1.codec import Chosen, Codec, Fields, external_payload, octet_aligned
from common.asn1.externals import Negotiation
from common.marc.charsets.codecs import decode_text, encode_text
from common.model.diagnostics import Condition, DiagnosticError
from common.model.oids import Z3950
from common.protocols.z3950.vocabulary import init_externals
from common.runtime.settings.charsets import MARC_8, canonical_charset

NEGOTIATION = f"{Z3950}.15.3"
NAMED_CHARSET = f"{Z3950}.15.1000.81.1"  # YAZ's way to name a set, which other clients follow
UTF8 = "1.0.10646.1.0.8"
LANGUAGES = {b"en": "en", b"eng": "en", b"fr": "fr", b"fre": "fr", b"fra": "fr"}

_NEGOTIATION = Codec(Negotiation)


class Negotiated(NamedTuple):
    """The character sets and the language that were agreed in Init."""

    charset: str | None = None  # of terms, names and messages
    record_charset: str | None = None
    language: str = "en"


def read_term(data: bytes, charset: str | None) -> str:
    """Decode a search term.

    Raises `DiagnosticError` if it is not in the named set, since a guess would search for
    something else.
    """
    if charset is None:
        return read_text(data)
    if charset == MARC_8 and b"\x1b" not in data:
        # Clients that ask for MARC-8 records often still send UTF-8. MARC-8 is never valid
        # UTF-8, since a diacritic is followed by its letter where UTF-8 needs a continuation byte.
        with suppress(UnicodeError):
            return data.decode()
    try:
        return _decode(data, charset)
    except UnicodeError:
        raise DiagnosticError(
            Condition.MALFORMED_SEARCH_TERM, f"the term is not {charset}"
        ) from None


def read_text(data: bytes, charset: str | None = None) -> str:
    """Decode a name or a message: as `charset`, else as UTF-8, else as Latin-1."""
    try:
        return data.decode() if charset is None else _decode(data, charset)
    except UnicodeError:
        return data.decode("latin-1") if charset is None else read_text(data)


def write_text(text: str, charset: str | None = None) -> bytes:
    return text.encode(errors="replace") if charset is None else encode_text(text, charset)


def _decode(data: bytes, charset: str) -> str:
    """Decode strictly. MARC-8 spells é as two characters, so it is composed to NFC."""
    text = decode_text(data, charset)
    return unicodedata.normalize("NFC", text) if charset == MARC_8 else text


def write_proposal(charset: str | None, language: str | None) -> list[Fields]:
    """The otherInfo with which an Init request proposes this set and language."""
    proposal: Fields = {}
    if charset:
        is_utf8 = charset.lower() in ("utf-8", "utf8")
        proposal["proposedCharSets"] = [
            ("iso10646", {"encodingLevel": UTF8}) if is_utf8 else _write_charset_name(charset)
        ]
        proposal["recordsInSelectedCharSets"] = True
    if language:
        proposal["proposedLanguages"] = [language]
    return _other_information(("proposal", proposal))


def answer_proposal(request: Fields) -> tuple[Negotiated, list[Fields] | None]:
    """The first usable set and language that a request proposes, and the response's otherInfo."""
    proposal = _find_negotiation(request, "proposal")
    if proposal is None:
        return Negotiated(), None
    response: Fields = {}
    charset = None
    if "proposedCharSets" in proposal:
        charset, response["selectedCharSets"] = _first_usable(proposal["proposedCharSets"])
    if charset == MARC_8 and request.get("implementationName") == b"YAZ":
        # Once it recognises this name, yaz-client 5.34 fails to encode any one-letter string, such
        # as the set name "1". With a space after the name it leaves its strings alone.
        response["selectedCharSets"] = _write_charset_name("MARC-8 ")
    in_records = bool(charset and proposal.get("recordsInSelectedCharSets"))
    if "recordsInSelectedCharSets" in proposal:
        response["recordsInSelectedCharSets"] = in_records
    language = "en"
    if "proposedLanguages" in proposal:
        supported = (code for code in proposal["proposedLanguages"] if code.lower() in LANGUAGES)
        response["selectedLanguage"] = code = next(supported, b"eng")
        language = LANGUAGES[code.lower()]
    negotiated = Negotiated(charset, charset if in_records else None, language)
    return negotiated, _other_information(("response", response))


def read_selection(response: Fields) -> Negotiated:
    """What an Init response agreed to."""
    answer = _find_negotiation(response, "response") or {}
    charset = _read_charset(answer.get("selectedCharSets", ("none", None)))
    language = LANGUAGES.get(answer.get("selectedLanguage", b"").lower(), "en")
    return Negotiated(
        charset, charset if answer.get("recordsInSelectedCharSets") else None, language
    )


def _first_usable(proposed: list[Chosen]) -> tuple[str | None, Chosen]:
    """The name of the first set that we can use, and that set as it was proposed."""
    for charset in proposed:
        if name := _read_charset(charset):
            return name, charset
    return None, ("none", None)


def _other_information(record: Chosen) -> list[Fields]:
    return [{"information": ("externallyDefinedInfo", _NEGOTIATION.wrap(NEGOTIATION, record))}]


def _find_negotiation(init: Fields, expected_kind: str) -> Fields | None:
    for external in init_externals(init):
        if external.get("directReference") == NEGOTIATION:
            kind, fields = _NEGOTIATION.unwrap(external)
            return fields if kind == expected_kind else None
    return None


def _write_charset_name(charset: str) -> Chosen:
    return "private", (
        "externallySpecified",
        octet_aligned(NAMED_CHARSET, charset.upper().encode()),
    )


def _read_charset(charset: Chosen) -> str | None:
    """The canonical name of a proposed or selected set, or None if we cannot use it."""
    match charset:
        case "iso10646", {"encodingLevel": level} if level == UTF8:
            return "utf-8"
        case "private", ("externallySpecified", external):
            name = external_payload(external)[:40].rstrip(b"\0 ").decode("latin-1").lower()
            if _without_separators(name) in _known_names():
                with suppress(ValueError):
                    return canonical_charset(name)
    return None


@cache
def _known_names() -> frozenset[str]:
    """Every codec name that Python has.

    `codecs.lookup` caches each name that it is given, for ever, so a client's is checked first.
    """
    modules = (module.name for module in pkgutil.iter_modules(encodings.__path__))
    return frozenset(map(_without_separators, (*aliases, *modules, "marc8")))


def _without_separators(name: str) -> str:
    return re.sub(r"(?<=[a-z0-9])[-_](?=[a-z0-9])", "", name)
