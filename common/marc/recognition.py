"""Recognises a record's flavour, kind and character set, and decodes its bytes.

A record is given as its leader, its tags, and its bodies, which are the fields' undecoded bytes.
"""

import re
from collections.abc import Sequence

from common.marc.charsets.codecs import UTF8
from common.marc.charsets.detect import (
    UNIMARC_UNICODE,
    CharsetError,
    CharsetHints,
    Detection,
    detect,
)
from common.marc.stages import RawRecord, RecordKind, UnrepairedRecord
from common.marc.stored import END_OF_FIELD, Flavour

# Tags that one family uses and the other seldom does, with the weight of each.
_MARC21_WEIGHTS = {b"245": 3, b"008": 1, b"040": 1, b"260": 1, b"264": 1, b"650": 1, b"852": 1}
_UNIMARC_WEIGHTS = {b"200": 3, b"101": 1, b"102": 1, b"152": 1, b"801": 1, b"215": 1, b"252": 1}
# UNIMARC's 100 $a starts with a date, where MARC 21 has a name.
_CODED_DATA = re.compile(rb"..\x1fa([0-9 |#-]{8}[^\x1f]{4,})", re.DOTALL)
_CHINESE_AGENCY = re.compile(rb"\x1faCN(?:\x1f|$)", re.IGNORECASE)


def flavour_of(leader: bytes, tags: Sequence[bytes], bodies: Sequence[bytes]) -> Flavour:
    """Judged from the fields, since no leader names the flavour."""
    if b"245" in tags and b"008" in tags and b"200" not in tags:
        return Flavour.MARC21
    score = _unimarc_score(tags, bodies)
    if score < 0 or (score == 0 and (leader[9:10] == b"a" or leader[20:24] != b"450 ")):
        return Flavour.MARC21
    coded = _coded_data(tags, bodies)
    cataloguing_language = coded[9:12] if leader[6:7] in b"xyz" else coded[22:25]
    if cataloguing_language in (b"chi", b"zho"):
        return Flavour.CNMARC
    is_chinese = _CHINESE_AGENCY.search(first_body(b"801", tags, bodies))
    return Flavour.CNMARC if is_chinese else Flavour.UNIMARC


def _unimarc_score(tags: Sequence[bytes], bodies: Sequence[bytes]) -> int:
    """Positive if the fields look like UNIMARC, and negative if they look like MARC 21."""
    score = sum(_UNIMARC_WEIGHTS.get(tag, 0) - _MARC21_WEIGHTS.get(tag, 0) for tag in set(tags))
    if b"100" in tags:
        score += 4 if _coded_data(tags, bodies) else -2
    if len(first_body(b"008", tags, bodies)) >= 32:
        score -= 2
    return score


def kind_of(leader: bytes, tags: Sequence[bytes], flavour: Flavour) -> RecordKind:
    type_of_record = leader[6:7]
    if type_of_record not in (b"u", b"v", b"x", b"y", b"z"):
        return "bibliographic"
    if type_of_record == b"z":
        return "authority"
    if flavour is Flavour.MARC21 or type_of_record in b"uv":
        return "holdings"
    # UNIMARC gives x and y both to authority records and to holdings.
    return "holdings" if b"004" in tags or b"252" in tags else "authority"


def _charset_hints(
    raw: RawRecord,
    encoding: str | None,
    leader: bytes,
    tags: Sequence[bytes],
    bodies: Sequence[bytes],
) -> CharsetHints:
    """What a record that is still in its own bytes says about its character set."""
    hints = _file_hints(raw, encoding)
    if flavour_of(leader, tags, bodies) is Flavour.MARC21:
        language = first_body(b"008", tags, bodies)[35:38]
        return hints._replace(
            claims_unicode=leader[9:10] == b"a", language=language.decode("latin-1")
        )
    coded = _coded_data(tags, bodies).decode("latin-1")
    sets = coded[13:21] if leader[6:7] in b"xyz" else coded[26:34]
    return hints._replace(
        # A text file has often been converted to UTF-8 without a change to its coded data.
        claims_unicode=sets.startswith(UNIMARC_UNICODE) or raw.format != "iso2709",
        is_unimarc=True,
        unimarc_sets=sets,
        language=first_body(b"101", tags, bodies)[4:7].decode("latin-1"),
    )


def _file_hints(raw: RawRecord, encoding: str | None) -> CharsetHints:
    return CharsetHints(encoding, raw.declared, raw.prevailing, raw.proven)


def first_body(tag: bytes, tags: Sequence[bytes], bodies: Sequence[bytes]) -> bytes:
    """The bytes of the first field with the tag, or none."""
    return bodies[tags.index(tag)] if tag in tags else b""


def _coded_data(tags: Sequence[bytes], bodies: Sequence[bytes]) -> bytes:
    found = _CODED_DATA.match(first_body(b"100", tags, bodies))
    return found[1] if found else b""


def decode_fields(
    raw: RawRecord,
    encoding: str | None,
    leader: bytes | None,
    tags: Sequence[bytes],
    bodies: Sequence[bytes],
) -> UnrepairedRecord:
    """Decode in the character set detected from all the fields together. Raises `RecordError`."""
    hints = _charset_hints(raw, encoding, leader or b"", tags, bodies)
    data = END_OF_FIELD.join(bodies)
    detection = detect(data, hints)
    texts = detection.text.split("\x1e") if bodies else []
    if len(texts) != len(tags):
        raise CharsetError(f"the text is not {detection.charset}", hints)
    fields = [(tag.decode("latin-1"), text) for tag, text in zip(tags, texts, strict=True)]
    record = UnrepairedRecord(
        None if leader is None else leader.decode("latin-1"),
        fields,
        [*detection.repairs],
        [*detection.notes],
    )
    has_checkable_claim = not hints.is_unimarc and not data.isascii()
    # Text files are often converted to UTF-8 without a change to leader/09.
    has_checkable_claim &= raw.format == "iso2709" or hints.claims_unicode
    if has_checkable_claim and hints.claims_unicode != (detection.charset == UTF8):
        record.repairs.append("leader named the wrong character set")
    return record


def decode_markup(raw: RawRecord, encoding: str | None) -> Detection:
    """Decode a whole record of XML or JSON, before it is parsed. Raises `RecordError`."""
    hints = _file_hints(raw, encoding)
    return detect(raw.data, hints._replace(declared=raw.declared or UTF8, claims_unicode=True))
