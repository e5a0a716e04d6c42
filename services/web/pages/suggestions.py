"""Ways to find more than a search did."""

from collections.abc import Iterator
from typing import NamedTuple

from common.runtime.translation import N_
from services.web.pages import forms
from services.web.pages.criteria import SearchCriteria


class Suggestion(NamedTuple):
    label: str
    question: SearchCriteria
    hits: int | None = None


def broader_searches(question: SearchCriteria) -> Iterator[Suggestion]:
    boxes = [(box, text) for box, text in question.filled if box.kind == "words"]
    limits = [box.name for box in forms.LIMITS]
    if question.narrowed or any(name in question.texts for name in limits):
        unlimited = question.without(*limits).but(narrowed=())
        if not unlimited.is_empty:
            yield Suggestion(N_("Without limits"), unlimited)
    if question.match != "any" and any(forms.has_several_words(text) for _, text in boxes):
        yield Suggestion(N_("Any of these words"), question.but(match="any"))
    if question.match == "all" and question.but(match="start").ccl() != question.ccl():
        yield Suggestion(N_("Longer words that start with these"), question.but(match="start"))
    if boxes and (
        question.form is not forms.QUICK or [box for box, _ in boxes] != [forms.KEYWORDS]
    ):
        kept = {name: text for name, text in question.texts.items() if name in limits}
        texts = {forms.KEYWORDS.name: " ".join(text for _, text in boxes), **kept}
        label = N_("In any field, for all materials")
        yield Suggestion(label, question.but(form=forms.QUICK, texts=texts))
    if question.databases:
        yield Suggestion(N_("In all databases"), question.but(databases=()))
