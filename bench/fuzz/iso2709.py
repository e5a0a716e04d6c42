"""Fuzz the reading of files: `python -m bench.fuzz.iso2709 -max_total_time=60`.

Any bytes give rejects, or records that are in the stored form and that read back unchanged.
"""

import sys
from typing import TYPE_CHECKING

# The readers are imported late, so that atheris can instrument them.
if TYPE_CHECKING:
    from common.marc.stages import ParsedRecord

_LEADER = "00000nam a2200000 a 4500"
_FIELDS = [
    ("001", "1"),
    ("008", "0" * 40),
    ("245", "10\x1faRêver :\x1fb中文 Ёжик"),
    ("500", "  \x1faNote"),
]
# For each format that is only read: a file's start, a record, what parts two, and the file's end.
_TEXT_SEEDS = {
    "aleph": ("", "000000001 LDR   L LEADER\n000000001 24510 L $$aTitle\n", "", ""),
    "yaz": ("", "LEADER\n001 1\n245 10 $a Rêver : $b $5 a day\n", "\n", ""),
    "marc-perl": ("", "LDR LEADER\n001     1\n245 10 _aTitle\n       _bmore\n", "\n", ""),
    "turbomarc": (
        "<collection>",
        '<r><l>LEADER</l><c001>1</c001><d245 i1="1" i2="0"><sa>Title</sa></d245></r>',
        "\n",
        "</collection>",
    ),
    "oai_marc": (
        "<present>",
        '<record><doc_number>1</doc_number><oai_marc><fixfield id="LDR">LEADER</fixfield>'
        '<varfield id="245" i1="1" i2="0"><subfield label="a">T</subfield></varfield>'
        "</oai_marc></record>",
        "",
        "</present>",
    ),
    "oai-pmh": (
        "<OAI-PMH>",
        '<record><header status="deleted"><identifier>oai:a:1</identifier></header></record>',
        "",
        "</OAI-PMH>",
    ),
    "catmandu": (
        "[",
        '{"_id":"1","record":[["LDR"," "," ","_","LEADER"],["245","1","0","a","Title"]]}',
        ",",
        "]",
    ),
    "marc-hash": ("[", '{"leader":"LEADER","fields":[["245","1","0",[["a","T"]]]]}', ",", "]"),
    "oclc": (
        '{"list":[',
        '{"leader":"LEADER","controlfield":[{"tag":"001","data":"1"}],'
        '"datafield":[{"tag":"245","ind":"10","subfield":[{"code":"a","data":"T"}]}]}',
        ",",
        "]}",
    ),
    "folio": (
        '{"records":[',
        r'{"state":"OLD","rawRecord":{},"parsedRecord":{"content":"{\"leader\":\"LEADER\",'
        r'\"fields\":[{\"001\":\"1\"}]}"},"additionalInfo":{"suppressDiscovery":true}}',
        ",",
        '],"totalRecords":2}',
    ),
}
_ENCODINGS = (None, None, None, None, "gbk", "cp1252", "marc-8", "iso5426")


def check(data: bytes, encoding: str | None) -> None:
    """Fails an assertion if any record of the file breaks the stored form's rules."""
    from common.marc.formats import read_record
    from common.marc.sources import split_bytes
    from common.marc.stages import ParsedRecord, RawRecord

    for raw in split_bytes(data, "fuzz", encoding):
        parsed = read_record(raw, encoding) if isinstance(raw, RawRecord) else raw
        if isinstance(parsed, ParsedRecord):
            _check_stored_form(parsed.record)
            _check_reads_back(parsed)
        else:
            assert parsed.cause and parsed.position


def _check_stored_form(stored: bytes) -> None:
    from common.marc.stored import assemble, fields_of, is_control_tag, leader_of

    fields = fields_of(stored)
    assert stored == assemble(leader_of(stored), fields)
    assert stored.count(b"\x1d") == 1
    for tag, text in fields:
        if tag.isdigit() and not is_control_tag(tag):
            assert len(text) >= 2 and text[:2].isascii() and "\x1f" not in text[:2]
            assert text[2:3] in ("", "\x1f")


def _check_reads_back(parsed: "ParsedRecord") -> None:
    from common.marc.formats import read_record
    from common.marc.stages import ParsedRecord, RawRecord

    again = read_record(RawRecord("stored", 1, 0, "iso2709", parsed.record), "utf-8")
    assert isinstance(again, ParsedRecord)
    assert (again.flavour, again.kind) == (parsed.flavour, parsed.kind)
    # An all-ASCII record with escapes in it is MARC-8, whatever file it came from.
    assert again.record == parsed.record or b"\x1b" in parsed.record


def seeds() -> dict[str, bytes]:
    """A sound file of two records in each format and dialect."""
    from common.marc.charsets import marc8
    from common.marc.formats import OUTPUT_FORMATS
    from common.marc.stored import assemble, assemble_encoded

    stored = assemble(_LEADER, _FIELDS)
    files = {
        name: output.head + output.between.join([output.write(stored)] * 2) + output.tail
        for name, output in OUTPUT_FORMATS.items()
    }
    legacy = assemble_encoded(_LEADER, [(tag, marc8.encode(text)) for tag, text in _FIELDS])
    files["marc-8"] = legacy * 2
    for name, (head, record, between, tail) in _TEXT_SEEDS.items():
        files[name] = (head + between.join([record.replace("LEADER", _LEADER)] * 2) + tail).encode()
    return files


def check_bytes(data: bytes, files: list[bytes]) -> None:
    """Check the bytes as a file, and as edits to a sound one, which gets further into readers."""
    if len(data) < 2:
        return
    encoding = _ENCODINGS[data[0] % len(_ENCODINGS)]
    check(data[1:], encoding)
    file = bytearray(files[data[1] % len(files)])
    for at in range(2, min(len(data), 50) - 3, 4):
        high, low, edit, byte = data[at : at + 4]
        place = (high << 8 | low) % (len(file) + 1)
        file[place : place + (1, 1, 0, 9)[edit % 4]] = b"" if edit & 4 else bytes([byte])
    check(bytes(file), encoding)


def main() -> None:
    import atheris

    with atheris.instrument_imports(include=["common"]):
        files = list(seeds().values())
        check(files[0], None)
    atheris.Setup(sys.argv, lambda data: check_bytes(data, files))
    atheris.Fuzz()


if __name__ == "__main__":
    main()
