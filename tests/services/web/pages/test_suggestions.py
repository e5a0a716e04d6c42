import pytest
from starlette.datastructures import QueryParams

from services.web.pages.criteria import SearchCriteria
from services.web.pages.suggestions import broader_searches


@pytest.mark.parametrize(
    ("search", "broader"),
    [
        ("q=ab", []),
        ("from=1990", []),
        ("q=ab&from=1990&with=language:fre&page=2", ["q=ab"]),
        ("q=ab+cd", ["q=ab+cd&match=any"]),
        ("q=water", ["q=water&match=start"]),
        ("form=books&title=ab&to=1990", ["form=books&title=ab", "q=ab&to=1990"]),
        ("q=ab&db=Odd", ["q=ab"]),
    ],
)
def test_only_a_change_that_makes_a_difference_is_suggested(search, broader):
    suggestions = broader_searches(SearchCriteria.from_parameters(QueryParams(search)))
    urls = [suggestion.criteria.url() for suggestion in suggestions]
    assert urls == [f"/search?{parameters}" for parameters in broader]
