"""Small records, written a field to a line: "245 10 $aTitle :$bsubtitle"."""

from common.marc.stored import assemble, is_control_tag

BOOK = "00000nam a2200000 a 4500"
AUTHORITY = "00000nz  a2200000n  4500"
HOLDINGS = "00000ny  a22000003n 4500"


def record(*lines, leader=BOOK):
    """The stored form. In indicators, `_` is a blank."""
    return assemble(leader, [_field(line[:3], line[4:]) for line in lines])


def _field(tag, text):
    if is_control_tag(tag):
        return tag, text
    return tag, text[:2].replace("_", " ") + text[3:].replace("$", "\x1f")
