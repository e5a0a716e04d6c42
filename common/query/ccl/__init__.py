"""CCL, the Common Command Language of Z39.58, such as `find TW cats or dogs and DA >1993`."""

from common.query.ccl.indexes import CclIndex, CclIndexTable, bundled_indexes
from common.query.ccl.parser import FindCommand, ScanCommand, parse, parse_command, quote

__all__ = [
    "CclIndex",
    "CclIndexTable",
    "FindCommand",
    "ScanCommand",
    "bundled_indexes",
    "parse",
    "parse_command",
    "quote",
]
