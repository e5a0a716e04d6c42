import pytest

from common.model.errors import UserError
from common.model.oids import Syntax
from common.model.retrieval import Piggyback, RecordForm
from common.query.pqf import parse
from common.runtime.settings.toml_file import parse_settings
from tests.common.protocols.z3950.sessions import on_a_loop
from tests.services.proxy.rig import find, numbers, refused, rigged

TARGET = "[proxy.targets.A]\naddresses = ['127.0.0.1:1']\n"


@on_a_loop
async def test_a_database_name_chooses_among_configured_targets_and_is_never_a_host():
    async with rigged() as other, rigged(databases=["*"]) as rig:
        client, there = await rig.client(), f"127.0.0.1:{other.server.port}"
        for name in (there, f"{there}/Default", f"tcp:{there}", there.replace(":", "%3A"), "@a"):
            with refused(235):
                await find(client, "water", database=name)
        assert rig.server.calls == other.server.calls == []
        assert await find(client, "water", database="legacy") == 26
    async with rigged() as rig:
        with refused(235):
            await find(await rig.client(), "water", database="legacy")


@on_a_loop
async def test_two_targets_are_searched_apart():
    async with rigged(servers=2) as rig:
        targets = {
            name: {"addresses": [f"127.0.0.1:{server.port}/Default"]}
            for name, server in zip("AB", rig.servers, strict=True)
        }
        rig.backend.configure(rig.settings({"targets": targets}))
        del rig.servers[1].books[-1]
        client = await rig.client()
        assert [await find(client, "atlas", name, name) for name in "ab"] == [2, 1]
        with refused(23):
            await client.search(["A", "B"], parse("water"), "1")
        with refused(23):
            await find(client, "@set a", database="B")


@on_a_loop
async def test_attributes_and_syntaxes_that_are_not_allowed_never_reach_the_server():
    rules = {
        "attributes": {"1": "1-11, 1016, Title", "2": "3", "5": "100", "9": ""},
        "syntaxes": ["usmarc"],
        "diagnostics": {"5": 123, "syntax": 238},
    }
    async with rigged(**rules) as rig:
        client = await rig.client()
        for attribute, code in (("1=12", 114), ("1=x", 114), ("2=5", 117), ("5=1", 123)):
            with refused(code, attribute[2:]):
                await find(client, f"@or water @attr {attribute} water")
        with refused(113, "9"):
            await client.scan(["Default"], parse("@attr 9=1 a"), 5)
        assert not rig.server.calls
        sutrs = Piggyback.first(1, RecordForm(Syntax.SUTRS.value))
        found = await client.search(["Default"], parse("@attr 1=title atlas"), "1", piggyback=sutrs)
        assert (found.count, found.records_refused.code) == (2, 238)
        assert await numbers(client) == [29, 30]


@pytest.mark.parametrize(
    ("charset", "sent"), [("latin-1", b"Montr\xe9al"), ("marc-8", b"Montr\xe2eal")]
)
@on_a_loop
async def test_terms_are_sent_in_the_servers_character_set(charset, sent):
    async with rigged(query_charset=charset, negotiate=True) as rig:
        client = await rig.client()
        assert await find(client, "Montre\u0301al") == 1
        assert sent in rig.server.heard
        with refused(125, "takes only"):
            await find(client, "ไทย")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[proxy.targets.A]\n", "addresses is missing"),
        ("[proxy.targets.A]\naddresses = ['a:1/X', 'b:1/Y']", "the same database"),
        ("[proxy.targets.A]\naddresses = ['127.0.0.1:2102']", "the proxy itself"),
        (TARGET + "attributes = { 1 = '9-2' }", "'9-2' is not a number"),
        (TARGET + "attributes = { use = '4' }", "a type is a number"),
        (TARGET + "syntaxes = ['mark']", "not 'mark'"),
        (TARGET + "diagnostics = { 2 = 117 }", "a type in attributes"),
        (TARGET + "query_charset = 'klingon'", "klingon"),
        (TARGET + TARGET.replace("A]", "B]") + "databases = ['a']", "both have database"),
    ],
)
def test_a_bad_setting_is_named(text, words):
    with pytest.raises(UserError, match=words):
        parse_settings(text.encode(), "amicus.toml")
