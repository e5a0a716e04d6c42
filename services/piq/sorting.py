"""Ordering a whole set by its keys."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import filterfalse

from pyroaring import BitMap

from common.query.tree import SortKey
from common.retrieval.diagnostics import Condition, Refusal
from common.semantics.extraction import Form
from services.piq.context import Context
from services.piq.sort_values import Values, forms_of, values_of


def sort_items(context: Context, items: BitMap, keys: Sequence[SortKey]) -> list[int]:
    """Ties keep the catalogue's order, and records that lack a key come last."""
    order = list(items)
    for key in reversed(keys):
        name = str(key.use)
        has_case = key.case_sensitive and not context.parts(name)[0].normaliser
        values = values_of(
            context, items, name, None if key.abort_if_missing else key.missing_value
        )
        lacking = []
        if missing := len(items) - len(values.valued):
            if key.abort_if_missing:
                cause = f"{missing} records have no {name}"
                raise Refusal(Condition.CANNOT_SORT_ACCORDING_TO_SEQUENCE, cause)
            has_key = values.valued.__contains__
            order, lacking = list(filter(has_key, order)), list(filterfalse(has_key, order))
        context.check()
        if has_case:
            order.sort(
                key=_cases_of_ties(context, values, name).__getitem__, reverse=key.descending
            )
        order.sort(key=values.of, reverse=key.descending)
        order += lacking
    return order


def _cases_of_ties(context: Context, values: Values, name: str) -> dict[int, str]:
    """As in a dictionary, case decides only between keys that are otherwise the same."""
    shared = Counter(map(values.of, values.valued))
    tied = BitMap(item for item in values.valued if shared[values.of(item)] > 1)
    return defaultdict(str, ((item, _cases(form)) for item, form in forms_of(context, tied, name)))


def _cases(form: Form) -> str:
    """A mark for each letter after the article. Capitals come first."""
    marks = ["\x01" if each.isupper() else "\x02" for each in form.display if each.isalpha()]
    article = form.normals[-1].removesuffix(form.normals[0])
    return "".join(marks[sum(map(str.isalpha, article)) :])
