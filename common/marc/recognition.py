"""Recognises a record's flavour, kind and character set, and decodes its bytes."""

import re
from collections.abc import Sequence

from common.marc.charsets.codecs import UTF8
from common.marc.charsets.detect import CharsetError, CharsetHints, Detection, detect
from common.marc.stages import RawRecord, RecordError, RecordKind, UnrepairedRecord
from common.marc.stored import END_OF_FIELD, Flavour

# Tags that one family uses and the other seldom does, with how much each tells.
_MARC21_SIGNS = {b"245": 3, b"008": 1, b"040": 1, b"260": 1, b"264": 1, b"650": 1, b"852": 1}
_UNIMARC_SIGNS = {b"200": 3, b"101": 1, b"102": 1, b"152": 1, b"801": 1, b"215": 1, b"252": 1}
# UNIMARC's 100 $a starts with a date, where MARC 21 has a name.
_CODED_DATA = re.compile(rb"..\x1fa([0-9 |#-]{8}[^\x1f]{4,})", re.DOTALL)
_CHINESE_AGENCY = re.compile(rb"\x1faCN(?:\x1f|$)", re.IGNORECASE)


def flavour_of(leader: bytes, tags: Sequence[bytes], bodies: Sequence[bytes]) -> Flavour:
    if b"245" in tags and b"008" in tags and b"200" not in tags:
        return Flavour.MARC21
    coded = _coded_data(tags, bodies)
    lean = 4 if coded else -2 if b"100" in tags else 0
    lean += sum(_UNIMARC_SIGNS.get(tag, 0) - _MARC21_SIGNS.get(tag, 0) for tag in set(tags))
    if len(_first(b"008", tags, bodies)) >= 32:
        lean -= 2
    if lean < 0 or (lean == 0 and (leader[9:10] == b"a" or leader[20:24] != b"450 ")):
        return Flavour.MARC21
    cataloguing_language = coded[9:12] if leader[6:7] in b"xyz" else coded[22:25]
    if cataloguing_language in (b"chi", b"zho"):
        return Flavour.CNMARC
    is_chinese = _CHINESE_AGENCY.search(_first(b"801", tags, bodies))
    return Flavour.CNMARC if is_chinese else Flavour.UNIMARC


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


def claims_unicode(
    leader: bytes, tags: Sequence[bytes], bodies: Sequence[bytes], flavour: Flavour
) -> bool:
    if flavour is Flavour.MARC21:
        return leader[9:10] == b"a"
    coded = _coded_data(tags, bodies)
    return (coded[13:15] if leader[6:7] in b"xyz" else coded[26:28]) == b"50"


def _charset_hints(
    raw: RawRecord,
    encoding: str | None,
    leader: bytes,
    tags: Sequence[bytes],
    bodies: Sequence[bytes],
) -> CharsetHints:
    """What a record that is still in its own bytes says about its character set."""
    flavour = flavour_of(leader, tags, bodies)
    is_unimarc = flavour is not Flavour.MARC21
    language = (
        _first(b"101", tags, bodies)[4:7] if is_unimarc else _first(b"008", tags, bodies)[35:38]
    )
    return CharsetHints(
        encoding or raw.declared,
        raw.prevailing,
        claims_unicode(leader, tags, bodies, flavour),
        is_unimarc,
        language.decode("latin-1"),
    )


def _first(tag: bytes, tags: Sequence[bytes], bodies: Sequence[bytes]) -> bytes:
    return bodies[tags.index(tag)] if tag in tags else b""


def _coded_data(tags: Sequence[bytes], bodies: Sequence[bytes]) -> bytes:
    found = _CODED_DATA.match(_first(b"100", tags, bodies))
    return found[1] if found else b""


WRONG_CLAIM = "leader named the wrong character set"


def decode_fields(
    raw: RawRecord,
    encoding: str | None,
    leader: bytes | None,
    tags: Sequence[bytes],
    bodies: Sequence[bytes],
) -> UnrepairedRecord:
    """The set is told from all the fields together."""
    hints = _charset_hints(raw, encoding, leader or b"", tags, bodies)
    if raw.format != "iso2709":
        # In a text file, a leader seldom follows the file through its conversions.
        hints = hints._replace(claims_unicode=hints.claims_unicode or hints.is_unimarc)
    data = END_OF_FIELD.join(bodies)
    detection = _detect(data, hints)
    texts = detection.text.split("\x1e") if bodies else []
    if len(texts) != len(tags):
        raise RecordError(f"the text is not {detection.charset}: name its set with --encoding")
    fields = [(tag.decode("latin-1"), text) for tag, text in zip(tags, texts, strict=True)]
    draft = UnrepairedRecord(
        None if leader is None else leader.decode("latin-1"), fields, [*detection.repairs]
    )
    is_telling = raw.format == "iso2709" and not hints.is_unimarc and not data.isascii()
    if is_telling and hints.claims_unicode != (detection.charset == UTF8):
        draft.repairs.append(WRONG_CLAIM)
    return draft


def decode_markup(raw: RawRecord, encoding: str | None) -> Detection:
    """XML and JSON are decoded before they are parsed."""
    return _detect(raw.data, CharsetHints(encoding or raw.declared, raw.prevailing, True))


def _detect(data: bytes, hints: CharsetHints) -> Detection:
    try:
        return detect(data, hints)
    except CharsetError as error:
        raise RecordError(str(error)) from None
