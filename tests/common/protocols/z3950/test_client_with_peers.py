"""The client against servers that we did not write."""

import gzip

import pymarc
import pytest

from common.asn1.codec import Codec
from common.asn1.record_syntaxes import GenericRecord, OPACRecord
from common.model.diagnostics import DiagnosticError
from common.model.oids import Syntax
from common.model.query import SortKey, Term
from common.model.retrieval import Piggyback, RecordForm
from common.query.pqf import parse
from tests.common.protocols.z3950.sessions import on_a_loop, opened
from tests.support.needs import shared
from tests.support.yaz import hits, running_zebra, running_ztest, yaz_client

DEFAULT = ["Default"]
MARC = RecordForm(Syntax.MARC21, "F")


@pytest.fixture(scope="module")
def ztest():
    with running_ztest() as port:
        yield port


@pytest.fixture(scope="module")
def zebra(tmp_path_factory):
    folder = tmp_path_factory.mktemp("zebra")
    with gzip.open(shared("corpus/catalogue/part-1.mrc.gz")) as source:
        sample = source.read(400_000)
    (folder / "sample.mrc").write_bytes(sample[: sample.rindex(b"\x1d") + 1])
    with running_zebra(folder, folder / "sample.mrc") as port:
        yield port


@pytest.mark.parametrize("version", [2, 3])
@on_a_loop
async def test_ztest_searches_presents_and_refuses(ztest, version):
    async with opened(ztest, version=version, charset="utf-8") as session:
        assert session.accepted.version == version
        assert "YAZ" in session.accepted.software
        found = await session.search(DEFAULT, Term("12"), "a", piggyback=Piggyback.first(3, MARC))
        assert (found.count, len(found.records)) == (12, 3)
        assert pymarc.Record(found.records[0].data).title.startswith("How to program")
        assert len(await session.present("a", 10, 20, MARC)) == 3
        with pytest.raises(DiagnosticError, match=r"\[109\].*Nowhere"):
            await session.search(["Nowhere"], Term("1"), "b")


@on_a_loop
async def test_ztests_structured_records_fit_our_declarations(ztest):
    async with opened(ztest) as session:
        await session.search(DEFAULT, Term("5"), "a")
        (opac,) = await session.present("a", 1, 1, RecordForm(Syntax.OPAC))
        (sutrs,) = await session.present("a", 1, 1, RecordForm(Syntax.SUTRS))
    holdings = Codec(OPACRecord).decode(opac.data)["holdingsData"][0][1]
    assert holdings["circulationData"][0]["availableNow"]
    assert sutrs.data.startswith(b"This is dummy SUTRS record")


@on_a_loop
async def test_ztest_takes_a_sort_a_delete_and_an_update(ztest):
    async with opened(ztest) as session:
        await session.search(DEFAULT, Term("5"), "a")
        assert await session.sort(["a"], "b", [SortKey(4)]) == 5
        assert await session.delete(["a"]) == [True]
        assert (await session.update("Default", "insert", b"<record/>", "7")).outcome == "added"


@pytest.mark.parametrize(
    "pqf",
    [
        "@attr 1=4 the",
        "@not @attr 1=1016 states @attr 1=4 of",
        '@attr 1=1016 @attr 4=1 "united states"',
        "@prox 0 1 1 2 k 2 @attr 1=1016 united @attr 1=1016 states",
    ],
)
@on_a_loop
async def test_zebra_counts_the_same_for_us_as_for_yaz_client(zebra, pqf):
    async with opened(zebra, charset="utf-8") as session:
        found = await session.search(DEFAULT, parse(pqf), "a")
    assert found.count > 0
    assert hits(yaz_client(f"127.0.0.1:{zebra}/Default", f"find {pqf}")) == [found.count]


@on_a_loop
async def test_zebra_gives_the_same_records_in_small_messages_as_in_one(zebra):
    async def fetch(**proposal):
        async with opened(zebra, **proposal) as session:
            found = await session.search(
                DEFAULT, parse("@attr 1=4 the"), "a", piggyback=Piggyback.first(30, MARC)
            )
            return found.records, session.exchange.requests

    (whole, few), (pieced, many) = await fetch(), await fetch(message_bytes=3_000)
    assert len(whole) == 30
    assert whole == pieced
    assert few == 2 < many


@on_a_loop
async def test_zebra_scans_and_sorts(zebra):
    async with opened(zebra) as session:
        scanned = await session.scan(DEFAULT, parse("@attr 1=4 the"), 5, 3)
        entry = scanned.entries[scanned.position - 1]
        query, everything = parse("@attr 1=4 the"), Piggyback.first(999, MARC)
        up, down = [
            await session.search(
                DEFAULT, query, name, sort=[SortKey(4, descending)], piggyback=everything
            )
            for name, descending in (("up", False), ("down", True))
        ]
        assert (entry.term, entry.count) == ("the", up.count)
        assert up.records != down.records
        assert set(up.records) == set(down.records)
        other = await session.search(DEFAULT, parse("@not @attr 1=4 of @attr 1=4 the"), "other")
        assert await session.sort(["up", "other"], "both", [SortKey(4)]) == up.count + other.count


@on_a_loop
async def test_zebras_grs1_fits_our_declaration(zebra):
    async with opened(zebra) as session:
        await session.search(DEFAULT, parse("@attr 1=4 the"), "a")
        (record,) = await session.present("a", 1, 1, RecordForm(Syntax.GRS1))
    assert "subtree" in {each["content"][0] for each in Codec(GenericRecord).decode(record.data)}
