import subprocess
from collections import Counter

import pymarc

from amicus.interop import radioactive
from amicus.interop.words import tokens
from tests.amicus.interop.harness import RECORDS, interop
from tests.support.needs import program


def test_pymarc_and_yaz_read_the_records_without_complaint(tmp_path):
    written = interop("records").stdout_bytes
    records = list(pymarc.MARCReader(written))
    assert len(records) == 14
    for record in records:
        assert len(record["008"].data) == 40
        assert len(record.get_fields("245")) == 1
        assert len(record.get_fields("100", "110", "111", "130")) <= 1
    (tmp_path / "r.mrc").write_bytes(written)
    done = subprocess.run([program("yaz-marcdump"), "-n", tmp_path / "r.mrc"], capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")


def test_every_traced_subfield_has_a_word_of_its_own():
    tracers = radioactive.tracers()
    words = Counter(tokens(b" ".join(RECORDS).decode()))
    assert len({str(tracer.place) for tracer in tracers}) == len(tracers) > 400
    assert {words[tracer.word] for tracer in tracers} == {1}
    assert radioactive.ABSENT not in words


def test_a_record_is_known_after_a_server_renumbers_it():
    record = next(pymarc.MARCReader(RECORDS[6]))
    record["001"].data = "12345"
    assert radioactive.number_of(record.as_marc()) == 7
