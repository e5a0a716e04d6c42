import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from common.model.errors import UserError
from common.model.query import Distance
from common.model.retrieval import IndexDescription, RecordType
from common.query import ccl
from common.query.syntax import ParseErrorKind, QueryLimits, QueryParseError
from tests.common.query import yaz
from tests.common.query.trees import tree

ANY, DA = "@attr 1=1016", "@attr 1=31"
TW, SW = (f"@attr 1={use} @attr 3=3 @attr 6=1" for use in (4, 21))
TI, AU, SU = (f"@attr 1={use} @attr 3=1 @attr 4=1 @attr 6=1" for use in (4, 1003, 21))


def test_the_papers_example_builds_the_papers_tree():
    query = ccl.parse("find TW cats or dogs and SU pets or animals and DA >1993")
    assert query == tree(f"@and @and {TW} @or cats dogs {SU} @or pets animals {DA} @attr 2=5 1993")


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("cats", f"{ANY} cats"),
        ("f tw=cats", f"{TW} cats"),
        ("tw sw nuclear physics", f'@attr 4=1 @or {TW} "nuclear physics" {SW} "nuclear physics"'),
        ("TW,SW = a", f"@or {TW} a {SW} a"),
        ("tw, sw a", f"@or {TW} a {SW} a"),
        ("TI au bonheur", f'{TI} "au bonheur"'),
        ("au da vinci", f'{AU} "da vinci"'),
        ("AU Twain, Mark", f'{AU} "Twain, Mark"'),
        ("SU near east", f'{SU} "near east"'),
        ("TW n95 masks", f'{TW} @attr 4=1 "n95 masks"'),
        ("TW w2", f"{TW} w2"),
        ("TW comput* or 199*", f"{TW} @attr 5=1 @or comput 199"),
        (r'TW m*a*s*h or "a*" or b\*', f"{TW} @or @or m*a*s*h a* b*"),
        ("la peste", f'{ANY} @attr 4=1 "la peste"'),
        ("tw sw", f"{TW} sw"),
        ("KW moby dick", f'{ANY} @attr 4=6 "moby dick"'),
        ('TW "war and peace?"', f'{TW} @attr 4=1 "war and peace?"'),
        ("TW “war and peace”", f'{TW} @attr 4=1 "war and peace"'),
        ("TW nuclear phys?", f'{TW} @attr 4=1 @attr 5=1 "nuclear phys"'),
        ('TI "war and p"?', f'{TI} @attr 5=1 "war and p"'),
        ("TW ?saur", f"{TW} @attr 5=2 saur"),
        ("TW wom#n or colo?1r", f"{TW} @attr 5=104 @or wom#n colo?1r"),
        (r"TW c\#", f"{TW} c#"),
        ("TW a and not b", f"{TW} @not a b"),
        ("AU x and TW (a or b) or c", f"@and {AU} x {TW} @or @or a b c"),
        ("AU x and (TW a) or b", f"@or @and {AU} x {TW} a {AU} b"),
        ("TW a not SU b not c", f"@not @not {TW} a {SU} b {SU} c"),
        ("TW a not SU b or c", f"@not {TW} a {SU} @or b c"),
        ("s1 and s2 or cats", f"@or @and @set 1 @set 2 {ANY} cats"),
        ("set=default not TW s1", f"@not @set default {TW} s1"),
        ("a or b within c", f"{ANY} @or a @prox 0 5 1 2 k 2 b c"),
        ("a near 3 b", f"{ANY} @prox 0 3 0 2 k 2 a b"),
        ("a near 1984", f"{ANY} @prox 0 5 0 2 k 2 a 1984"),
        ("a within 20 characters b", f"{ANY} @prox 0 20 1 2 k 1 a b"),
        ("a near/20c b", f"{ANY} @prox 0 20 0 2 k 1 a b"),
        ("AU a W2 b", "@attr 1=1003 @attr 4=1 @prox 0 2 1 2 k 2 a b"),
        ("tw sw a n2 b", "@or @attr 1=4 @prox 0 2 0 2 k 2 a b @attr 1=21 @prox 0 2 0 2 k 2 a b"),
        ("DA 1990 - 1999", f"{DA} @and @attr 2=4 1990 @attr 2=2 1999"),
        ("DA -1900 or 1990-", f"{DA} @or @attr 2=2 1900 @attr 2=4 1990"),
        ("DA GE 1990 and < 2000", f"{DA} @and @attr 2=4 1990 @attr 2=1 2000"),
        ("TI le monde", f'{TI} "le monde"'),
        ("ISSN 0028-0836", "@attr 1=8 0028-0836"),
        ("cats and la <> eng", f"@and {ANY} cats @attr 1=54 @attr 2=6 eng"),
    ],
)
def test_a_query_means_its_bib1_attributes(text, meaning):
    assert ccl.parse(text) == tree(meaning)


@pytest.mark.parametrize(
    "text",
    [
        "ti=a and au=b or ti=c not au=d",
        "ti=(a or b) and (au=c or set=x)",
        "ti=comput? or ti=?ing or ti=?put?",
        "ti=a ! b",
        "ti=a %3 b and au=c",
        "da >= 1980 and da < 1990",
        "da = 1980 - 1990",
    ],
)
def test_what_yaz_also_reads_means_the_same(text):
    table = ccl.bundled_indexes().with_profile({"ti": "1=4", "au": "1=1003"})
    assert ccl.parse(text, table) == tree(
        yaz.ccl(text, ti="u=4 t=l,r,b", au="u=1003", da="u=31 r=o")
    )


@pytest.mark.parametrize(
    ("text", "place", "problem"),
    [
        ("find", "", "expected a term"),
        ("TW cats and", "", "expected a term"),
        ("a or or b", "or b", "expected a term"),
        ("a and (b or c", "(b or c", "unclosed parenthesis"),
        ("a) or b", ") or b", "unopened parenthesis"),
        ('TW "cats', '"cats', "unclosed quotation"),
        ("a and titel=b", "titel=b", "unknown index 'titel' (is it TITLE?)"),
        ("TW cats DA >1993", "DA >1993", "expected an operator"),
        ("(a) b", "b", "expected an operator"),
        ("s1 and s9", "s9", "there is no result set '9'"),
        ("scan tw sw a", "tw sw a", "a scan takes one index"),
    ],
)
def test_an_error_points_at_its_place(text, place, problem):
    with pytest.raises(QueryParseError) as raised:
        ccl.parse_command(text, sets={"1": "first"})
    assert (text[raised.value.position :], raised.value.problem) == (place, problem)


@pytest.mark.parametrize(
    ("text", "kind", "details"),
    [
        ("(a", ParseErrorKind.UNCLOSED_PARENTHESIS, {}),
        ("a)", ParseErrorKind.UNOPENED_PARENTHESIS, {}),
        ('"a', ParseErrorKind.UNCLOSED_QUOTATION, {}),
        ("a or", ParseErrorKind.EXPECTED_TERM, {}),
        ("(a) b", ParseErrorKind.EXPECTED_OPERATOR, {}),
        ('TW " "', ParseErrorKind.EMPTY_TERM, {}),
        (
            "titel=a",
            ParseErrorKind.UNKNOWN_INDEX,
            {"quoted": "'titel'", "name": "titel", "close": "TITLE"},
        ),
        ("zzz=a", ParseErrorKind.UNKNOWN_INDEX, {"quoted": "'zzz'", "name": "zzz"}),
        ("s9", ParseErrorKind.UNKNOWN_SET, {"quoted": "'9'"}),
        ("a" * 21, ParseErrorKind.TOO_LARGE, {}),
        ("(((a)))", ParseErrorKind.TOO_LARGE, {}),
        ("a or b or c", ParseErrorKind.TOO_LARGE, {}),
    ],
)
def test_a_common_mistake_has_a_kind_apart_from_its_wording(text, kind, details):
    with pytest.raises(QueryParseError) as raised:
        ccl.parse(text, sets={}, limits=QueryLimits(characters=20, depth=2, terms=2))
    assert (raised.value.kind, raised.value.details) == (kind, details)


@pytest.mark.parametrize(
    ("text", "start"),
    [
        ("scan AU twain, m", f'{AU} "twain, m"'),
        ("s ti=war and peace", f'{TI} "war and peace"'),
        ("S tw", f'{TW} @attr 4=2 ""'),
        ("scan cats", f"{ANY} cats"),
    ],
)
def test_a_scan_starts_from_the_rest_of_the_line(text, start):
    assert ccl.parse_command(text).start == tree(start)


def test_a_session_has_its_own_sets_and_distance():
    query = ccl.parse("s1 and a near b", sets={"1": "first"}, distance=Distance(30, unit=1))
    assert query == tree(f"@and @set first {ANY} @prox 0 30 0 2 k 1 a b")


def test_a_profile_changes_adds_and_removes_names():
    table = ccl.bundled_indexes().with_profile({"tw": "1=4 4=6 5=0", "ZZ": "1=9999", "SU": ""})
    assert ccl.parse("TW zz a b", table) == tree('@attr 1=4 @attr 4=6 "zz a b"')
    assert ccl.parse("zz a", table) == tree("@attr 1=9999 a")
    assert table.get("su") is None
    assert list(table.with_profile({"x": "1=1"}, exclusive=True).indexes) == ["X"]
    with pytest.raises(UserError, match="CCL index TW"):
        table.with_profile({"TW": "use=4"})


def test_a_catalogues_own_indexes_and_limiters_have_their_names():
    kind = RecordType.BIBLIOGRAPHIC
    limiter = IndexDescription("fixed-date-1", "Date", kind, (), {4: (4, 5)}, False, False, False)
    table = ccl.bundled_indexes().with_catalogue([limiter])
    meaning = tree(f'@and {TW} a @attr 1=fixed-date-1 @attr 2=104 "1990 1999"')
    assert ccl.parse("TW a and fixed-date-1=1990-1999", table) == meaning
    assert ccl.parse("TW a and FIXED-DATE-1 1990 to 1999", table) == meaning


@settings(max_examples=100)
@given(st.text(st.sampled_from('a "\\?#(“ö'), min_size=1).filter(str.strip))
def test_quoted_text_stays_text(text):
    assert ccl.parse(f"TX {ccl.quote(text)}").text == text
