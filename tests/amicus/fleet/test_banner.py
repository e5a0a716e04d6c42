import re

import pytest

from amicus.fleet.banner import fleet_banner
from amicus.fleet.plan import make_plan
from common.model.retrieval import Database, RecordType
from common.runtime.addresses import ServerAddress, parse_address
from common.runtime.data_dir import DataDir

PROXY = {"proxy.enabled": True, "proxy.targets": {"Far": {"addresses": ["example.org"]}}}


def banner(folder, flags):
    data_dir, databases = DataDir(folder), [Database("Default", RecordType.BIBLIOGRAPHIC, 3)]
    return fleet_banner(data_dir, make_plan(data_dir, flags, None), databases, None)


@pytest.mark.parametrize("certificate", ["", "chain.pem"])
def test_apm_is_given_as_an_address_that_clients_take(tmp_path, certificate):
    text = banner(tmp_path, {"server.host": "::", "server.tls_certificate": certificate})
    address = parse_address(re.search(r"AMICUS +(\S+)", text)[1])
    assert address == ServerAddress("::1", 2101, ("Default",), apm=True, tls=bool(certificate))


def test_the_proxy_is_named_when_it_runs(tmp_path):
    assert "Proxy" not in banner(tmp_path, {})
    assert "Proxy    yaz-client 127.0.0.1:2102/Far" in banner(tmp_path, PROXY)
    assert "http://127.0.0.1:8211/sru/Far?" in banner(tmp_path, PROXY)
