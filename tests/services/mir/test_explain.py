from common.bus.requests import SearchExplanation, SubQueryReport
from services.mir.explain import explanation_lines
from services.mir.planner import plan
from tests.services.mir.queries import SETS, analysed


def explained(query):
    analysis = analysed(query)
    reports = tuple(
        SubQueryReport(step.operator, step.operands, "piq-1", 1, 0.001, 0.002)
        for step in plan(analysis.expression)
    )
    ranked = bool(analysis.rank)
    explanation = SearchExplanation(
        SETS["old"], analysis.expression, analysis.sort, ranked, reports, 1.5
    )
    return list(explanation_lines(explanation))


def test_an_explanation_has_the_tree_each_sub_query_and_the_totals():
    lines = explained("@and @and f1 s1 @set old")
    assert lines[:2] == ["Query tree", "  AND"]
    assert lines[2].startswith("  ├─ title[") and lines[2].endswith('= "f1"  (full text)')
    assert lines[4] == "  └─ a set of 3"
    assert lines[-4:] == [
        "  #3  combine: #1 AND #2 AND a set of 3",
        "      piq-1: 1 hit in 2.00 ms, after waiting 1.00 ms",
        "",
        "3 hits in 1,500.00 ms",
    ]


def test_proximity_sorting_and_ranking_are_named():
    assert explained("@prox 0 2 1 2 k 2 cats dogs")[1] == "  BEFORE[<= 2 words]"
    assert "  sorted by year descending" in explained("@or f1 @attr 7=2 @attr 1=31 0")
    assert "  ranked by relevance" in explained("@attr 2=102 cats")
