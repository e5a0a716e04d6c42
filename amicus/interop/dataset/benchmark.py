"""Reads the dataset twice: to choose the searches, and to find every record with their words.

Both passes use the stored fields, since a `pymarc.Record` for each record would slow them by half.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from hashlib import blake2b

from amicus.interop.census import is_marc21_bibliographic, read_files
from amicus.interop.dataset.searches import DatasetSearch, Occurrences, find_occurrences
from amicus.interop.dataset.selection import WordSurvey
from amicus.interop.words import run_together
from common.marc.sources import total_bytes
from common.marc.stages import ParsedRecord
from common.marc.stored import StoredField, fields_of, subfields_of
from common.model.errors import UserError

_DESCRIPTION_TAGS = ("100", "110", "111", "245", "250", "260", "264", "300")


@dataclass
class Benchmark:
    """The searches, and where their words occur in the dataset. Records go by `name_of`."""

    searches: list[DatasetSearch]
    names: set[str] = field(default_factory=set)  # of all the records
    occurrences: dict[str, Occurrences] = field(default_factory=dict)  # in those that have a word
    left_out: Counter[str] = field(default_factory=Counter)

    def aggregate(self, search: DatasetSearch) -> set[str]:
        """The records that have one of its words anywhere."""
        return {name for name, seen in self.occurrences.items() if seen.keys() & search.words}

    def recognise(self, fields: Sequence[StoredField]) -> str | None:
        """The name in the dataset of a record that a server sent, perhaps with its 001 in 035."""
        moved = (
            value.rpartition(")")[2].strip()
            for tag, text in fields
            if tag == "035"
            for code, value in subfields_of(text)
            if code == "a"
        )
        names = (name_of(fields), *moved, _description_hash(fields))
        return next((name for name in names if name in self.names), None)


def build_benchmark(
    paths: Sequence[str],
    encoding: str | None = None,
    seed: int = 1,
    on_progress: Callable[[int], None] | None = None,
) -> Benchmark:
    """Choose the searches for these files, and find where their words occur.

    Raises `UserError` if a path is a pipe, or the records give no terms.
    """
    if total_bytes(paths) is None:
        raise UserError("the dataset is read twice, so it must be a file and not a pipe")
    survey = WordSurvey(seed)
    for parsed in _read_bibliographic(paths, encoding, Counter(), on_progress):
        survey.add(parsed.record)
    benchmark = Benchmark(survey.searches())
    if not benchmark.searches:
        raise UserError(
            "the dataset gives no terms: it needs MARC 21 bibliographic records with authors,"
            " titles or subjects in the Latin alphabet"
        )
    del survey
    words = {word for search in benchmark.searches for word in search.words}
    for parsed in _read_bibliographic(paths, encoding, benchmark.left_out, on_progress):
        fields = fields_of(parsed.record)
        name = name_of(fields)
        benchmark.occurrences.pop(name, None)  # a later record replaces or deletes it
        benchmark.names.discard(name)
        if not parsed.deleted:
            benchmark.names.add(name)
            if seen := find_occurrences(fields, words):
                benchmark.occurrences[name] = seen
    return benchmark


def name_of(fields: Sequence[StoredField]) -> str:
    """A record's 001, or without one a hash of its description."""
    control_number = next((text.strip() for tag, text in fields if tag == "001"), "")
    return control_number or _description_hash(fields)


def _description_hash(fields: Sequence[StoredField]) -> str:
    description = run_together(" ".join(text for tag, text in fields if tag in _DESCRIPTION_TAGS))
    return f"#{blake2b(description, digest_size=8).hexdigest()}"


def _read_bibliographic(
    paths: Sequence[str],
    encoding: str | None,
    left_out: Counter[str],
    on_progress: Callable[[int], None] | None,
) -> Iterator[ParsedRecord]:
    for parsed in read_files(paths, encoding, left_out, on_progress):
        if is_marc21_bibliographic(parsed):
            yield parsed
        else:
            left_out["not MARC 21 bibliographic"] += 1
