"""The fleet against a matcher that shares no code with it, on random queries over real records."""

import asyncio
import os
import random

import pytest

from common.catalogue.fulltext.engine import ALL_ENGINES, POSTGRES
from common.frontend.backend import FleetBackend
from common.marc.stored import fields_of
from common.model.retrieval import RecordForm
from common.query import pqf
from common.runtime.data_dir import DataDir
from tests.support.fleet import running_fleet
from tests.support.naive import Questions, sample
from tests.support.postgres import data_directory
from tests.support.searching import load_here

# For a longer hunt: AMICUS_NAIVE="records queries seed"
RECORDS, QUERIES, SEED = map(int, os.environ.get("AMICUS_NAIVE", "300 120 1").split())


@pytest.fixture(scope="module")
def questions():
    asking = Questions(sample(RECORDS), random.Random(SEED))
    asked = [asking.query(depth=number % 4) for number in range(QUERIES)]
    assert sum(0 < len(hits) < RECORDS for _, hits in asked) > QUERIES / 2
    return asked


@pytest.fixture(params=ALL_ENGINES)
def fleet(request, tmp_path):
    engine, records = request.param, sample(RECORDS)
    if engine == POSTGRES:
        data_directory(tmp_path, request.getfixturevalue("postgres").new_database())
    load_here(DataDir(tmp_path), *records[: RECORDS // 2], engine=engine)
    load_here(DataDir(tmp_path), *records[RECORDS // 2 :])
    with running_fleet(tmp_path, "--piq", "2", "--mire", "1") as running:
        yield running


async def hits(session, query):
    found = await session.search(["Default"], pqf.parse(query), "set")
    records = []
    while len(records) < found.count:
        records += await session.present("set", len(records) + 1, found.count, RecordForm())
    return sorted(dict(fields_of(each.data))["001"].strip() for each in records)


def test_optimised_and_unoptimised_trees_find_what_the_naive_matcher_finds(fleet, questions):
    async def disagreements():
        wrong = []
        async with FleetBackend(DataDir(fleet.data, as_served=True), "naive") as backend:
            session = await backend.open_as_owner()
            for query, expected in questions:
                for session.optimise in (True, False):
                    if (found := await hits(session, query)) != sorted(expected):
                        wrong.append((query, session.optimise, sorted(expected ^ set(found))[:3]))
        return wrong

    assert asyncio.run(disagreements()) == []
