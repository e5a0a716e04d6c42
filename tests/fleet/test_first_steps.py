import re

from tests.support.fleet import load, running_fleet
from tests.support.yaz import yaz_client


def test_what_serve_suggests_typing_into_yaz_client_shows_a_record(tmp_path):
    load(tmp_path)
    with running_fleet(tmp_path, "--piq", "1", "--mire", "1") as fleet:
        target, hint = re.search(r"yaz-client (\S+) +#(.*)", fleet.output()).groups()
        assert re.search(r"(?mi)^245 .*water", yaz_client(target, *re.findall("`(.*?)`", hint)))
