import asyncio

import pytest

from common.model.diagnostics import DiagnosticError
from common.model.oids import Syntax
from common.model.query import SortKey, Term
from common.model.retrieval import Piggyback, RecordForm
from common.model.session import ClientIdentity
from common.protocols.z3950.explain import EXPLAIN
from common.protocols.z3950.target.explain import ExplainedBackend
from common.query.pqf import parse

DATABASES = ["ir-explain-1"]


@pytest.fixture
def session(backend):
    return asyncio.run(ExplainedBackend(backend).open(ClientIdentity("")))


def explain(session, pqf, **options):
    query = parse(f"@attrset 1.2.840.10003.3.2 {pqf}")
    return session.search(DATABASES, query, "e", **options)


def refusal(call):
    with pytest.raises(DiagnosticError) as refused:
        asyncio.run(call)
    return refused.value.diagnostic.code


@pytest.mark.parametrize(
    ("pqf", "categories"),
    [
        ("@attr 1=1 TARGETINFO", ["targetInfo"]),
        ("@attr 1=1 @attr 2=3 @attr 4=3 databaseinfo", ["databaseInfo"] * 2),
        ("@and @attr 1=1 AttributeDetails @attr 1=3 default", ["attributeDetails"]),
        (
            "@not @attr 1=3 Default @or termlistinfo sortdetails",
            ["databaseInfo", "attributeDetails"],
        ),
        (f"@attr 1=6 {Syntax.OPAC}", ["recordSyntaxInfo"]),
        ("@attr 1=3 Secret", []),
    ],
)
def test_records_are_found_by_category_and_name(session, pqf, categories):
    found = asyncio.run(explain(session, pqf, piggyback=Piggyback.first(9, RecordForm())))
    assert [EXPLAIN.decode(record.data)[0] for record in found.records] == categories


def test_every_listed_category_has_records(session):
    found = asyncio.run(
        explain(session, "categorylist", piggyback=Piggyback.first(1, RecordForm()))
    )
    categories = EXPLAIN.decode(found.records[0].data)[1]["categories"]
    assert len(categories) == 8
    for each in categories:
        assert asyncio.run(explain(session, each["category"].decode())).count


@pytest.mark.parametrize(
    ("pqf", "code"),
    [
        ("@attr 1=99 a", 114),
        ("@attr 5=1 a", 120),
        ("@attr 9=1 a", 113),
        ("@attr bib-1 1=4 a", 121),
        ("@set none", 30),
    ],
)
def test_what_explain_cannot_honour_is_refused(session, pqf, code):
    assert refusal(explain(session, pqf)) == code


def test_explain_is_only_searched_and_only_alone(session):
    asyncio.run(explain(session, "targetinfo"))
    assert refusal(session.search([*DATABASES, "Default"], Term("a"), "x")) == 23
    assert refusal(session.scan(DATABASES, Term("a"), 1)) == 1025
    assert refusal(session.sort(["e"], "e", [SortKey(4)])) == 1025
    assert asyncio.run(session.present("e", 1, 1, RecordForm(Syntax.MARC21)))[0].code == 238


def test_a_name_means_one_set_whichever_database_made_it(session):
    def syntax():
        return asyncio.run(session.present("e", 1, 1, RecordForm()))[0].syntax

    asyncio.run(session.search(["Default"], Term("water"), "e"))
    assert refusal(explain(session, "targetinfo", replace=False)) == 21
    asyncio.run(explain(session, "targetinfo"))
    assert syntax() == Syntax.EXPLAIN
    assert refusal(session.search(["Default"], Term("water"), "e", replace=False)) == 21
    asyncio.run(session.search(["Default"], Term("water"), "e"))
    assert syntax() == Syntax.MARC21
    asyncio.run(explain(session, "targetinfo"))
    assert asyncio.run(session.delete(["e", "e"])) == [True, False]
    assert refusal(session.present("e", 1, 1, RecordForm())) == 30
