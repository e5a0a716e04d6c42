"""Reads the file twice: to choose the searches, and to find every record that has their words."""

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

_DESCRIPTION = ("100", "110", "111", "245", "250", "260", "264", "300")


@dataclass
class Benchmark:
    searches: list[DatasetSearch]
    names: set[str] = field(default_factory=set)  # of all the records
    occurrences: dict[str, Occurrences] = field(default_factory=dict)  # in those that have a word
    left_out: Counter[str] = field(default_factory=Counter)

    def aggregate(self, search: DatasetSearch) -> set[str]:
        """The records that have one of its words anywhere."""
        return {name for name, seen in self.occurrences.items() if seen.keys() & search.words}

    def recognise(self, fields: Sequence[StoredField]) -> str | None:
        """The record of the file that a server sent. It may have moved the 001 to an 035."""
        moved = (
            value.rpartition(")")[2].strip()
            for tag, text in fields
            if tag == "035"
            for code, value in subfields_of(text)
            if code == "a"
        )
        known = (it for it in (name_of(fields), *moved, _described(fields)) if it in self.names)
        return next(known, None)


def build_benchmark(
    paths: Sequence[str],
    encoding: str | None = None,
    seed: int = 1,
    on_progress: Callable[[int], None] | None = None,
) -> Benchmark:
    if total_bytes(paths) is None:
        raise UserError("the dataset is read twice, so it must be a file and not a pipe")
    survey = WordSurvey(seed)
    for reading in _guided(paths, encoding, Counter(), on_progress):
        survey.add(reading.record)
    benchmark = Benchmark(survey.searches())
    if not benchmark.searches:
        raise UserError(
            "the dataset gives no terms: it needs MARC 21 bibliographic records with authors,"
            " titles or subjects in the Latin alphabet"
        )
    del survey
    words = {word for search in benchmark.searches for word in search.words}
    for reading in _guided(paths, encoding, benchmark.left_out, on_progress):
        fields = fields_of(reading.record)
        name = name_of(fields)
        benchmark.occurrences.pop(name, None)  # a later record replaces or deletes it
        benchmark.names.discard(name)
        if not reading.deleted:
            benchmark.names.add(name)
            if seen := find_occurrences(fields, words):
                benchmark.occurrences[name] = seen
    return benchmark


def name_of(fields: Sequence[StoredField]) -> str:
    return next((text.strip() for tag, text in fields if tag == "001"), "") or _described(fields)


def _described(fields: Sequence[StoredField]) -> str:
    description = run_together(" ".join(text for tag, text in fields if tag in _DESCRIPTION))
    return f"#{blake2b(description, digest_size=8).hexdigest()}"


def _guided(
    paths: Sequence[str],
    encoding: str | None,
    left_out: Counter[str],
    on_progress: Callable[[int], None] | None,
) -> Iterator[ParsedRecord]:
    for reading in read_files(paths, encoding, left_out, on_progress):
        if is_marc21_bibliographic(reading):
            yield reading
        else:
            left_out["not MARC 21 bibliographic"] += 1
