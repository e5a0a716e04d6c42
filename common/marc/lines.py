"""Line formats: a field to a line, as programs print records and catalogues display them.

    245 10 $a Title : $b subtitle     YAZ, and with other delimiters the Library of Congress
    245 10$aTitle :$bsubtitle         marc4j, and with ‡ marc-record-js
    245 10 Title : ǂb subtitle        OCLC and Sierra, which leave out a first $a
    245 10 _aTitle :                  MARC::Record, with a line for each further subfield

Each record's own lines say which delimiter it has, and whether blanks stand around its codes.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cache

from common.marc.recognition import decode_fields
from common.marc.stages import RawRecord, RecordError, RecordSpan, UnrepairedRecord
from common.marc.stored import LEADER_LENGTH
from common.marc.streams import LEADER_TAG, record_starts, split_lines

_LEADER = re.compile(
    rb"(?P<label>LDR|LEADER|Leader|000):?[ \t]++(?P<labelled>[ -~]{5,24}?)[ \t]*+(?![^\r\n])"
    rb"|(?P<bare>[-0-9 #^]{5}[ -~][a-zA-Z][ -~]{3}22[-0-9 #^]{5}[ -~]{3}4[ -~]{0,3})"
    rb"[ \t]*(?![^\r\n])"
)
_TAG = re.compile(rb"[0-9]{3}|[0-9A-Z]{3}(?=[ \t])")
# What yaz-marcdump and MARC::Record's marcdump print between records, and after the last.
_COMMENT = re.compile(rb"<!--.*-->\s*$|\(.*\)\s*$")
_TOTALS = b" Recs  Errs Filename\n"

# The double dagger is also given in Windows-1252.
_DELIMITER = b"(%b|\x87)" % "\\$\\$|[$|_*]|‡|ǂ|▼".encode()
_FIRST_DELIMITER = re.compile(rb"...(?: .. |[ \t]?[-0-9 \t#_\\]{0,6}?)%b[0-9a-z]" % _DELIMITER)
_LATER_DELIMITER = re.compile("(‡|ǂ|▼|\\|)[0-9a-z]".encode())

_FIRST_LINES = rb"(?:%b|00[0-9][ \t][^\r\n\x1e]*)[\r\n]+[0-9A-Z]{3}[ \t0-9]" % _LEADER.pattern
FILE_START = re.compile(rb"(?:\s*(?:<!--|\()[^\r\n]*[\r\n])*+\s*?" + _FIRST_LINES)
DAMAGED_START = re.compile(rb"(?s:.*?)[\r\n](?:%b)[\r\n]+00[0-9][ \t]" % _LEADER.pattern)

# These formats do not escape a dollar sign. After a field's first subfield, one that is followed
# by a digit is taken for money in a price, and in the prose of a title or note.
_PRICE = re.compile(rb"[0-9][0-9,]*\.[0-9]{2}(?![0-9])")
_PROSE_TAGS = (b"245", b"246", b"500", b"505", b"520")
_AMOUNT_IN_PROSE = re.compile(
    rb"[0-9](?:[0-9,.]++(?![-\\])| (?i:[mb]illion)| [a-z]+(?:[ ,]|\.\Z)|\Z)"
)


def split(chunks: Iterable[bytes]) -> Iterator[RecordSpan]:
    starts_fields = record_starts(_tag_of)

    def starts_record(line: bytes, lines: list[bytes], is_after_blank: bool) -> bool:
        is_other_text = is_after_blank and not _tag_of(line) and not line.startswith(b"  ")
        return is_other_text or starts_fields(line, lines, is_after_blank)

    for span in split_lines(chunks, starts_record):
        if not (span.data.startswith(_TOTALS) or all(map(_COMMENT.match, span.data.splitlines()))):
            yield span


def _tag_of(line: bytes) -> bytes | None:
    if _LEADER.match(line):
        return LEADER_TAG
    found = _TAG.match(line)
    return found and found[0]


def parse(raw: RawRecord, encoding: str | None) -> UnrepairedRecord:
    """Parse one record's lines. Raises `RecordError`."""
    leader, fields = _group_lines(raw.data.replace(b"\x1e", b" "))
    first_lines = [lines[0] for lines in fields]
    data_lines = [line for line in first_lines if not line.startswith(b"00")]
    delimiter = _find_delimiter(data_lines)
    is_spaced = _is_spaced(data_lines, delimiter)
    margin = 1 if leader and leader["bare"] else _margin(first_lines)
    bodies = [
        _control_field(lines, margin)
        if lines[0].startswith(b"00")
        else _data_field(lines, delimiter, is_spaced)
        for lines in fields
    ]
    text = leader and (leader["bare"] or leader["labelled"].replace(b"_", b" "))
    if text and not text[:1].isalpha():  # else blanks stood for its length, which repair restores
        text = text.ljust(LEADER_LENGTH)
    return decode_fields(raw, encoding, text, [line[:3] for line in first_lines], bodies)


def _group_lines(data: bytes) -> tuple[re.Match[bytes] | None, list[list[bytes]]]:
    """The leader, and each field's first line with the indented lines that continue it."""
    leader, fields = None, list[list[bytes]]()
    for line in data.splitlines():
        if not leader and (found := _LEADER.match(line)):
            leader = found
        elif _TAG.match(line):
            fields.append([line])
        elif fields and line[:1].isspace():
            fields[-1].append(line)
        elif not _COMMENT.match(line):
            raise RecordError(f"{line[:40].decode('latin-1')!a} is not a field")
    return leader, fields


def _find_delimiter(lines: list[bytes]) -> bytes:
    """The one that leads most fields, or if few are led by any, the one that divides most."""
    votes = Counter(found[1] for line in lines if (found := _FIRST_DELIMITER.match(line)))
    if 2 * votes.total() <= len(lines):
        votes.update(found[1] for line in lines if (found := _LATER_DELIMITER.search(line, 6)))
    return votes.most_common(1)[0][0] if votes else b"$"


def _is_spaced(lines: list[bytes], delimiter: bytes) -> bool:
    """Whether a blank follows the code, in most fields."""
    following = [line[6:].partition(delimiter)[2][1:2] for line in lines if delimiter in line[6:]]
    return 2 * following.count(b" ") > len(following)


def _margin(lines: list[bytes]) -> int:
    """How many blanks stand between a control field's tag and its text."""
    texts = [line[3:] for line in lines if line.startswith(b"00")]
    return min((len(text) - len(text.lstrip()) for text in texts), default=1)


def _control_field(lines: list[bytes], margin: int) -> bytes:
    text = b" ".join([lines[0][3 + margin :], *map(bytes.strip, lines[1:])])
    shows_blanks = lines[0][:3] in (b"006", b"007", b"008") and b" " not in text.rstrip()
    return re.sub(rb"[#^]", b" ", text) if shows_blanks else text


def _data_field(lines: list[bytes], delimiter: bytes, is_spaced: bool) -> bytes:
    tag, rest = lines[0][:3], lines[0][3:]
    if not tag.isdigit() and delimiter not in rest:
        return rest.strip()  # such as Aleph's FMT
    found = _indicators_pattern(delimiter).match(rest)
    indicators = _indicators(found[found.lastindex or 0]) if found else b"  "
    text = b"\n".join([rest[found.end() if found else 0 :].lstrip(), *map(bytes.lstrip, lines[1:])])
    starts = list(_subfield_pattern(delimiter, is_spaced).finditer(text))
    if delimiter == b"$":
        starts = _without_money(tag, text, starts)
    body, at = list[bytes](), 0
    for start in starts:
        body += text[at : start.start()], b"\x1f", start[1]
        at = start.end()
    text = re.sub(rb" ?\n", b" ", b"".join(body) + text[at:])
    return indicators + (b"\x1fa" + text if text[:1] not in b"\x1f" else text)


@cache
def _indicators_pattern(delimiter: bytes) -> re.Pattern[bytes]:
    """What follows a tag, from the most regular layout to the least. One group matches."""
    subfield = b"(?=%b[!-~])" % re.escape(delimiter)
    layouts = (
        rb" ([ -~]{2}) *" + subfield,
        rb" ([0-9 #_\\]{2})(?: |$)",
        rb"([ \t]*(?:[0-9#_\\][ \t]*){0,2})" + subfield,
        rb" ?([0-9]{2})",
        rb"([0-9 ]{2})",
    )
    return re.compile(b"|".join(layouts))


def _indicators(given: bytes) -> bytes:
    if len(given) != 2 or b"\t" in given:
        cells = b"".join(cell or b" " for cell in given.split(b"\t")[1:-1])
        given = cells if len(cells) == 2 else b"".join(given.split())
    return re.sub(rb"[#_\\]", b" ", given).ljust(2)


@cache
def _subfield_pattern(delimiter: bytes, is_spaced: bool) -> re.Pattern[bytes]:
    """A delimiter and its code, with the blanks or line end that only lay them out."""
    mark = re.escape(delimiter)
    if is_spaced and delimiter.isascii():
        return re.compile(rb"(?:[ \n]|^)%b([!-~])(?: |$)" % mark, re.MULTILINE)
    if is_spaced:
        return re.compile(rb"[ \n]?%b([!-~]) ?" % mark)
    if delimiter == b"_":
        return re.compile(rb"(?:\A|\n)_([!-~])")
    # MARC-8 has a dollar sign in its escapes, and coded data has runs of bars.
    return re.compile(rb"\n?(?<![\x1b|])%b([0-9A-Za-z])" % mark)


def _without_money(tag: bytes, text: bytes, starts: list[re.Match[bytes]]) -> list[re.Match[bytes]]:
    amount = _AMOUNT_IN_PROSE if tag in _PROSE_TAGS else _PRICE
    if tag >= b"800" or not starts:
        return starts
    ends = [*(start.start() for start in starts[1:]), len(text)]
    return [
        start
        for start, end in zip(starts, ends, strict=True)
        if not (start.start() and amount.match(text, start.start(1), end))
    ]
