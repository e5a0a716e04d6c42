"""A search as its URL states it, and as CCL."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self
from urllib.parse import urlencode

from starlette.datastructures import QueryParams

from common.model.query import Query
from common.query.ccl import CclIndexTable, parse, quote
from common.query.saved_query import strip_find
from common.query.syntax import QueryLimits
from common.runtime.translation import N_
from services.web.pages import forms
from services.web.pages.errors import bad_address
from services.web.pages.forms import SearchBox, SearchForm, WordMatch

QUERY_LIMITS = QueryLimits(characters=8_000, depth=50, terms=300)
_MATCHES: dict[str, WordMatch] = {"all": "all", "start": "start", "any": "any"}


class FacetIndex(NamedTuple):
    label: str
    ccl: str


# By index, in the order of the facets.
FACET_INDEXES = {
    "material-type": FacetIndex(N_("Material"), "MT"),
    "subject": FacetIndex(N_("Subject"), "SX"),
    "author": FacetIndex(N_("Author"), "AX"),
    "language": FacetIndex(N_("Language"), "LNG"),
    "year": FacetIndex(N_("Year"), "DA"),
    "institution": FacetIndex(N_("Held by"), "LOC"),
    "title": FacetIndex(N_("Title"), "TX"),
}


@dataclass(frozen=True)
class SearchCriteria:
    form: SearchForm = forms.QUICK
    texts: Mapping[str, str] = field(default_factory=dict)  # by box
    narrowed: tuple[tuple[str, str], ...] = ()  # an index, and a whole value of it
    databases: tuple[str, ...] = ()
    match: WordMatch = "all"
    sort: str = ""
    page: int = 1

    @classmethod
    def of(cls, parameters: QueryParams) -> Self:
        """Raises `PageError` rather than leave out a part of what was asked."""
        form = forms.FORMS.get(parameters.get("form") or "quick")
        match = _MATCHES.get(parameters.get("match") or "all")
        page = parameters.get("page") or "1"
        if not (form and match and page.isdecimal() and len(page) < 10 and int(page)):
            raise bad_address()
        given = dict(parameters)
        if scope := given.get("in"):
            given[scope] = given.pop("q", "")
        names = [box.name for box in (*form.boxes, *forms.LIMITS)]
        foreign = {box.name for each in forms.FORMS.values() for box in each.boxes} - {*names}
        narrowed = dict.fromkeys(text.partition(":")[::2] for text in parameters.getlist("with"))
        if (
            (scope and scope not in names)
            or any(map(given.get, foreign))
            or not all(index in FACET_INDEXES and value.strip() for index, value in narrowed)
        ):
            raise bad_address()
        texts = {name: text for name in names if (text := " ".join(given.get(name, "").split()))}
        databases = tuple(filter(None, parameters.getlist("db")))
        sort = parameters.get("sort", "")
        return cls(form, texts, tuple(narrowed), databases, match, sort, int(page))

    @property
    def filled(self) -> list[tuple[SearchBox, str]]:
        boxes = (*self.form.boxes, *forms.LIMITS)
        return [(box, self.texts[box.name]) for box in boxes if box.name in self.texts]

    @property
    def is_empty(self) -> bool:
        return not (self.texts or self.narrowed or self.form.materials)

    def but(self, **changes: Any) -> Self:
        """Another search, from its first page."""
        return replace(replace(self, page=1), **changes)

    def without(self, *boxes: str) -> Self:
        return self.but(
            texts={name: text for name, text in self.texts.items() if name not in boxes}
        )

    def narrowed_to(self, index: str, value: str) -> Self:
        return self.but(narrowed=(*self.narrowed, (index, value)))

    def widened_from(self, index: str, value: str) -> Self:
        return self.but(narrowed=tuple(each for each in self.narrowed if each != (index, value)))

    def parameters(self) -> list[tuple[str, str]]:
        pairs = [
            ("form", "" if self.form is forms.QUICK else self.form.name),
            *self.texts.items(),
            *(("with", f"{index}:{value}") for index, value in self.narrowed),
            *(("db", name) for name in self.databases),
            ("match", "" if self.match == "all" else self.match),
            ("sort", self.sort),
            ("page", str(self.page) if self.page > 1 else ""),
        ]
        return [(name, value) for name, value in pairs if value]

    def url(self, path: str = "/search") -> str:
        return f"{path}?{urlencode(self.parameters(), safe=':,')}".removesuffix("?")

    def ccl(self) -> str:
        """Raises `UnsearchableBoxError`."""
        clauses = list(self._clauses())
        if command := self.texts.get(forms.COMMAND.name):
            clauses.insert(0, f"({strip_find(command)})" if clauses else command)
        return " and ".join(clauses)

    def query(self, table: CclIndexTable) -> Query:
        """Raises `UnsearchableBoxError`, or a `QuerySyntaxError` that points into what was typed."""
        if command := self.texts.get(forms.COMMAND.name):
            parse(command, table, sets={}, bounds=QUERY_LIMITS)
        return parse(self.ccl(), table, sets={}, bounds=QUERY_LIMITS)

    def _clauses(self) -> Iterator[str]:
        for box, text in self.filled:
            if box.kind != "command":
                yield forms.clause(box, text, self.match)
        if materials := self.form.materials:
            yield f"MT ({' or '.join(materials)})" if materials[1:] else f"MT {materials[0]}"
        for index, value in self.narrowed:
            yield f"{FACET_INDEXES[index].ccl} {quote(value)}"


def command_criteria(text: str, databases: tuple[str, ...] = ()) -> SearchCriteria:
    return SearchCriteria(forms.CCL, {forms.COMMAND.name: text}, databases=databases)
