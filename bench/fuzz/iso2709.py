"""Fuzz the reading of files: `python -m bench.fuzz.iso2709 -max_total_time=60`.

Any bytes give rejects, or records that are in the stored form and that read back unchanged.
"""

import sys

_LEADER = "00000nam a2200000 a 4500"
_FIELDS = [
    ("001", "1"),
    ("008", "0" * 40),
    ("245", "10\x1faRêver :\x1fb中文 Ёжик"),
    ("500", "  \x1faNote"),
]
_ENCODINGS = (None, None, None, None, "gbk", "cp1252", "marc-8", "iso5426")


def check(data: bytes, encoding: str | None) -> None:
    """Fails an assertion if any record of the file breaks the stored form's rules."""
    from common.marc.formats import read_record
    from common.marc.sources import split_bytes
    from common.marc.stages import ParsedRecord, RawRecord
    from common.marc.stored import assemble, fields_of, is_control_tag, leader_of

    for raw in split_bytes(data, "fuzz", encoding):
        parsed = read_record(raw, encoding) if isinstance(raw, RawRecord) else raw
        if not isinstance(parsed, ParsedRecord):
            assert parsed.cause and parsed.position
            continue
        stored, fields = parsed.record, fields_of(parsed.record)
        assert stored == assemble(leader_of(stored), fields)
        assert stored.count(b"\x1d") == 1
        for tag, text in fields:
            if tag.isdigit() and not is_control_tag(tag):
                assert len(text) >= 2 and text[:2].isascii() and "\x1f" not in text[:2]
                assert text[2:3] in ("", "\x1f")
        again = read_record(RawRecord("stored", 1, 0, "iso2709", stored), "utf-8")
        assert isinstance(again, ParsedRecord)
        assert (again.flavour, again.kind) == (parsed.flavour, parsed.kind)
        # An all-ASCII record with escapes in it is MARC-8, whatever file it came from.
        assert again.record == stored or b"\x1b" in stored


def seeds() -> list[bytes]:
    """A sound file in each format."""
    from common.marc.charsets import marc8
    from common.marc.formats import OUTPUT_FORMATS
    from common.marc.stored import assemble, assemble_encoded

    stored = assemble(_LEADER, _FIELDS)
    written = [
        output.head + output.between.join([output.write(stored)] * 2) + output.tail
        for output in OUTPUT_FORMATS.values()
    ]
    legacy = assemble_encoded(_LEADER, [(tag, marc8.encode(text)) for tag, text in _FIELDS])
    aleph = f"000000001 LDR   L {_LEADER}\n000000001 24510 L $$aTitle\n".encode()
    return [*written, legacy * 2, aleph]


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
        files = seeds()
        check(files[0], None)
    atheris.Setup(sys.argv, lambda data: check_bytes(data, files))
    atheris.Fuzz()


if __name__ == "__main__":
    main()
