"""What the first records of a file say of its character set, for those that could be in two."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from common.marc.charsets import marc8, utf8
from common.marc.charsets.codecs import ISO5428, MARC8, UTF8
from common.marc.charsets.iso5428 import ACCENT, score_greek
from common.marc.charsets.spelling import best_spelling, fits_code_page

# Stands for any set that cannot be detected.
CODE_PAGE = "code page"

_MAX_VOTES = 60


class FileCharset(NamedTuple):
    """The findings of a survey. Each is a set's name or `CODE_PAGE`, if there is one."""

    prevailing: str | None = None  # that of nearly all the records
    proven: str | None = None  # the commonest, but for UTF-8, of those that admit no other reading


def survey_charset(records: Iterable[bytes]) -> FileCharset:
    """Let each record whose bytes point to a set vote for it."""
    votes: Counter[str] = Counter()
    proofs: Counter[str] = Counter()
    for data in records:
        charset, is_proof = _vote(data, is_after_greek=ISO5428 in votes)
        if charset:
            votes[charset] += 1
            proofs[charset] += is_proof
        if votes.total() == _MAX_VOTES:
            break
    if not votes:
        return FileCharset()
    charset, count = votes.most_common(1)[0]
    prevails = count >= votes.total() * (0.6 if charset == CODE_PAGE else 0.95)
    proven, proof_count = proofs.most_common(1)[0]
    return FileCharset(charset if prevails else None, proven if proof_count else None)


def _vote(data: bytes, is_after_greek: bool) -> tuple[str | None, bool]:
    """The record's set, and whether it is beyond doubt in that set and not UTF-8."""
    may_be_damaged = utf8.is_utf8_but_for_one_byte(data)
    if utf8.is_multibyte_utf8(data) or (may_be_damaged and utf8.has_telltale(data)):
        return UTF8, False
    if marc8.ESCAPE.search(data):
        return MARC8, True
    if data.isascii():
        return None, False
    if is_after_greek or ACCENT.search(data):
        greek = score_greek(data)
        if greek.is_convincing or (is_after_greek and greek.is_possible):
            return ISO5428, greek.accented > 1
    charset, score = best_spelling(data, MARC8)
    if score.is_convincing:
        return charset, not fits_code_page(data)
    is_one_fault = may_be_damaged or utf8.is_ascii_but_for_one_sequence(data)
    return CODE_PAGE if score.flaws else None, not is_one_fault
