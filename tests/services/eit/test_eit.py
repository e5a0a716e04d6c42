from contextlib import closing

from common.protocols.z3950.vocabulary import CloseReason
from tests.common.protocols.z3950.wire import Wire, init, search
from tests.support.fleet import load, running_fleet
from tests.support.records import record
from tests.support.yaz import hits, yaz_client


def test_eit_serves_the_fleet_takes_new_limits_and_sends_close_on_stopping(tmp_path):
    load(tmp_path, record("001 1", "245 00 $aAlaska water"), record("001 2", "245 00 $aIce"))
    with (
        running_fleet(tmp_path, "--piq", "1", "--mire", "1") as fleet,
        closing(Wire(fleet.port)) as staying,
    ):
        output = yaz_client(
            fleet.target(),
            *("find @attr 1=4 water", "show 1"),
            *("base IR-Explain-1", "format explain", "find @attr exp1 1=3 default", "show 1+4"),
        )
        assert hits(output) == [1, 4]
        assert "245 00 $a Alaska water" in output
        assert "actualNumber 2" in output
        assert output.count("Record type: Explain") == 4

        staying.ask(init())
        with closing(Wire(fleet.port)) as wordy:
            wordy.ask(init())
            fleet.reload("[limits]\napdu_bytes = 500\n")
            wordy.send(search("x" * 600))
            assert wordy.read_close()[0] == CloseReason.RESOURCES

        fleet.amicus("stop")
        assert staying.read_close()[0] == CloseReason.SHUTDOWN
