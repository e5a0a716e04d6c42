"""A record as the pages know it: its headings, its lasting address, and what is like it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2b
from itertools import islice

from common.marc.stored import Flavour, fields_of
from common.model.retrieval import RecordType
from common.query.ccl import quote
from common.records.display import DisplayLine, RecordSummary, summarise
from common.records.fields import clean_text, record_type_of, trim_punctuation
from common.records.holdings import Holding, holdings_of
from common.semantics.extraction import ExtractorRegistry, IndexText, indexed_fields
from common.semantics.resolution import Semantics
from common.semantics.text.analyser import Analyser
from common.semantics.text.normalisers import key
from services.web.pages.rendering import url

MAX_TERM_LENGTH = 200
MAX_LOCATING_WORDS = 8
MAX_SIMILAR_SUBJECTS = 6  # subjects
_DESCRIPTIVE = ("title", "author", "subject", "publisher", "notes")
# The index that a labelled line is a heading of, by the line's key.
_HEADING_OF = {
    **dict.fromkeys(("author", "contributor"), "author"),
    **dict.fromkeys(("subject", "genre"), "subject"),
    **dict.fromkeys(("series", "uniform_title"), "title"),
}


class HeadingExtractor:
    """Reads headings as the catalogue does, so that a link finds the record that it came from."""

    def __init__(self, semantics: Semantics, analyser: Analyser) -> None:
        self.analyser = analyser
        self.extractors = ExtractorRegistry(semantics, analyser, _DESCRIPTIVE)

    def searchable(self, display: str, term: str) -> str:
        """A heading as it is shown, unless only the form that it files under finds it all."""
        return display if self.analyser.normal(display) == self.analyser.normal(term) else term


@dataclass
class CatalogueEntry:
    position: int  # in its result set
    database: str
    stored: bytes  # with its holdings embedded
    flavour: Flavour
    indexing: HeadingExtractor

    @property
    def kind(self) -> RecordType:
        return record_type_of(self.stored, self.flavour)

    @cached_property
    def number(self) -> str:
        """Its 001, if it has one that can be searched for."""
        number = self._control("001")
        return number if key(number) and len(number) <= MAX_TERM_LENGTH else ""

    @cached_property
    def agency(self) -> str:
        return self._control("003") if self.flavour == Flavour.MARC21 else ""

    @cached_property
    def digest(self) -> str:
        """Of the description alone, since holdings come and go."""
        fields = [field for field in fields_of(self.stored) if not "850" <= field[0] < "880"]
        text = "\x1e".join(tag + text for tag, text in fields)
        return blake2b(text.encode(), digest_size=8).hexdigest()

    @cached_property
    def holdings(self) -> list[Holding]:
        return holdings_of(self.stored, self.flavour)

    def summary(self, language: str) -> RecordSummary:
        return summarise(self.stored, self.flavour, language)

    def url(self, path: str = "/record", **more: str) -> str:
        """With no number, some of its words find it and its digest tells it from the rest."""
        if self.number:
            return url(path, db=self.database, id=self.number, agency=self.agency, **more)
        words = _words(form for _, _, form in self._passages)
        longest = sorted((word for word in words if len(word) < 40), key=len, reverse=True)
        clue = " ".join(longest[:MAX_LOCATING_WORDS])
        return url(path, db=self.database, words=clue, digest=self.digest, **more)

    def heading_in(self, line: DisplayLine) -> tuple[str, str] | None:
        """The index and heading that a labelled line shows: the one that shares most words."""
        if (index := _HEADING_OF.get(line.key)) is None:
            return None
        analyser = self.indexing.analyser
        shown = set(analyser.words(line.text))

        def overlap(form: IndexText) -> float:
            words = set(form.normals[-1].split())
            return len(words & shown) / len(words | shown) * (words <= shown or shown <= words)

        best = max(self._headings(index), key=overlap, default=None)
        if best is None or not overlap(best):
            return None
        heading = line.text if shown == set(best.normals[-1].split()) else best.display
        return index, self.indexing.searchable(
            trim_punctuation(clean_text(heading)), best.normals[0]
        )

    def likeness(self) -> str:
        """CCL for records that share a main subject or the author, or else a word of the title.

        The headings choose the records. Their words are added only to rank them by.
        """
        subjects, authors = self._firsts("subject", MAX_SIMILAR_SUBJECTS), self._firsts("author", 1)
        normal = self.indexing.analyser.normal
        starts = [normal(form.subfields[0]) for form in subjects]
        shared = [_any_of("SU", starts), _any_of("AX", [form.normals[0] for form in authors])]
        if not any(shared):
            return _any_of("TW", [word for word in _words(self._firsts("title", 1)) if word[3:]])
        ranking = [_any_of("SW", _words(subjects)), _any_of("AW", _words(authors))]
        return " and ".join(f"({' or '.join(filter(None, each))})" for each in (shared, ranking))

    def _firsts(self, index: str, count: int) -> list[IndexText]:
        usable = (form for form in self._headings(index) if len(form.normals[0]) < MAX_TERM_LENGTH)
        return list(islice(usable, count))

    def _headings(self, index: str) -> Iterator[IndexText]:
        return (form for indexes, whole, form in self._passages if whole and index in indexes)

    @cached_property
    def _passages(self) -> list[tuple[set[str], bool, IndexText]]:
        """Each with its indexes, and whether it is a heading of theirs or only gives words."""
        fields = indexed_fields(self.stored)
        extractor = self.indexing.extractors.for_record(self.kind, self.flavour, fields)
        passages = extractor.passages(fields, _DESCRIPTIVE)
        return [(feed.indexes, bool(feed.heading_kinds), form) for _, feed, form in passages]

    def _control(self, tag: str) -> str:
        return next((text for at, text in fields_of(self.stored) if at == tag), "").strip()


def _words(forms: Iterable[IndexText]) -> list[str]:
    return list(dict.fromkeys(word for form in forms for word in form.normals[0].split()))


def _any_of(index: str, terms: Iterable[str]) -> str:
    quoted = [quote(term) for term in dict.fromkeys(terms) if term]
    return f"{index} ({' or '.join(quoted)})" if quoted else ""
