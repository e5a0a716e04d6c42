"""Time our MARC readers and writers beside pymarc's: `python -m bench.marc [FILE...]`.

Without files, the records are generated. Both sides do the same job: a reader goes from a file's
bytes to each side's own form of every record, and a writer goes from the stored form to bytes.
"""

import argparse
import io
import time
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import pymarc

from bench.catalogues import generate_records, read_records
from common.marc.charsets import marc8
from common.marc.formats import read_record, write_records
from common.marc.marcjson import to_json
from common.marc.marcxml import to_marcxml
from common.marc.mrk import to_mrk
from common.marc.sources import split_bytes
from common.marc.stages import RawRecord
from common.marc.stored import assemble_encoded, fields_of, from_pymarc, leader_of, to_pymarc

ROUNDS = 5

Job = Callable[[], Iterable[object]]


class TimedJob(NamedTuple):
    """One job, as we do it and as pymarc does."""

    name: str
    ours: Job
    theirs: Job


def timed_jobs(records: list[bytes]) -> Iterator[TimedJob]:
    """Every job, on the given stored records."""
    binary, xml, json, mrk = (_export(records, name) for name in ("marc", "marcxml", "json", "mrk"))
    legacy = b"".join(map(_in_marc8, records))
    objects = list(map(to_pymarc, records))
    yield TimedJob("read ISO 2709, UTF-8", lambda: _read(binary), lambda: pymarc.MARCReader(binary))
    yield TimedJob(
        "read ISO 2709, MARC-8",
        lambda: _read(legacy),
        lambda: pymarc.MARCReader(legacy, hide_utf8_warnings=True),
    )
    yield TimedJob(
        "read MARCXML",
        lambda: _read(xml),
        lambda: pymarc.parse_xml_to_array(io.BytesIO(xml)),  # type: ignore[no-untyped-call]
    )
    yield TimedJob(
        "read MARC-in-JSON",
        lambda: _read(json),
        lambda: pymarc.JSONReader(json.decode()),
    )
    yield TimedJob(
        "read .mrk", lambda: _read(mrk), lambda: pymarc.MARCMakerReader(mrk.decode().rstrip("\n"))
    )
    yield TimedJob(
        "stored to fields", lambda: map(fields_of, records), lambda: map(pymarc.Record, records)
    )
    yield TimedJob(
        "stored to Record", lambda: map(to_pymarc, records), lambda: map(pymarc.Record, records)
    )
    yield TimedJob(
        "Record to ISO 2709",
        lambda: map(from_pymarc, objects),
        lambda: map(pymarc.Record.as_marc, objects),
    )
    yield TimedJob(
        "write MARCXML",
        lambda: map(to_marcxml, records),
        lambda: map(pymarc.record_to_xml, map(to_pymarc, records)),
    )
    yield TimedJob(
        "write MARC-in-JSON",
        lambda: map(to_json, records),
        lambda: (to_pymarc(stored).as_json().encode() for stored in records),
    )
    yield TimedJob(
        "write .mrk",
        lambda: map(to_mrk, records),
        lambda: (str(to_pymarc(stored)).encode() for stored in records),
    )


def _export(records: list[bytes], format: str) -> bytes:
    out = io.BytesIO()
    write_records(records, format, out, on_unfit=lambda stored, cause: None)
    return out.getvalue()


def _in_marc8(stored: bytes) -> bytes:
    leader = leader_of(stored)
    fields = [(tag, marc8.encode(text)) for tag, text in fields_of(stored)]
    return assemble_encoded(f"{leader[:9]} {leader[10:]}", fields)


def _read(data: bytes) -> Iterator[object]:
    for raw in split_bytes(data, "bench", None):
        yield read_record(raw, None) if isinstance(raw, RawRecord) else raw


def _cpu_seconds(job: Job) -> float:
    start = time.process_time()
    for _ in job():
        pass
    return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", metavar="FILE", help="real records, in any format")
    parser.add_argument("--records", type=int, default=2_000, help="how many to use")
    options = parser.parse_args()
    source = read_records(options.files) if options.files else generate_records(options.records, 1)
    records = list(islice(source, options.records))
    if not records:
        parser.error("there are no records")
    print(f"Microseconds of CPU a record, on {len(records):,} records, best of {ROUNDS} rounds")
    print(f"{'':24}{'ours':>8}{'pymarc':>8}{'pymarc/ours':>13}")
    for job in timed_jobs(records):
        rounds = [(_cpu_seconds(job.ours), _cpu_seconds(job.theirs)) for _ in range(ROUNDS)]
        ours, theirs = (min(times) / len(records) * 1e6 for times in zip(*rounds, strict=True))
        print(f"{job.name:24}{ours:8.0f}{theirs:8.0f}{theirs / ours:13.1f}", flush=True)


if __name__ == "__main__":
    main()
