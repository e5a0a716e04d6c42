import re
import subprocess
import unicodedata

import pytest

from common.marc.stages import ParsedRecord
from common.marc.stored import fields_of
from tests.support.needs import program, shared
from tests.support.reading import read_paths

ENCODINGS = {"messy/marc21-cp1251.mrc": "windows-1251", "unimarc/rusmarc-koi8r.mrc": "koi8-r"}
# One ends in the middle of a record, and the other has a diagnostic in a record's place.
WITH_A_REJECT = {"holdings/zdb-holdings.mrc", "marcxchange/sru-bnf-unimarc.xml"}


def read_file(name):
    return read_paths(shared(f"corpus/formats/{name}"), encoding=ENCODINGS.get(name))


def composed_fields(stored):
    return [(tag, unicodedata.normalize("NFC", text)) for tag, text in fields_of(stored)]


def test_every_file_gives_its_published_count_and_flavour():
    table = shared("corpus/README.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (\w+/\S+) \|.*?\|.*?\| ([\d,]+) \|", table, re.MULTILINE)
    assert len(rows) == len(list(shared("corpus/formats").glob("*/*")))
    for name, count in rows:
        found = read_file(name)
        parsed = [each for each in found if isinstance(each, ParsedRecord)]
        assert len(parsed) == int(count.replace(",", "")), name
        assert len(found) - len(parsed) == (name in WITH_A_REJECT), name
        flavour = next((each for each in ("unimarc", "cnmarc") if each in name), "marc21")
        assert {each.flavour for each in parsed} == {flavour} or "mixed" in name


@pytest.mark.parametrize(
    ("name", "words"),
    [
        (
            "messy/many-libraries-mixed.mrc",
            ["傲慢與偏見", "Östersund", "Hélène", "KÄNSLA", "Książki"],
        ),
        ("messy/wrong-leader-length.mrc", ["römische"]),
        ("messy/broken-eacc.mrc", ["长春电影制片厂"]),
        ("messy/marc21-cp1251.mrc", ["Ильин"]),
    ],
)
def test_messy_files_are_readable(name, words):
    text = unicodedata.normalize("NFC", b"".join(r.record for r in read_file(name)).decode())
    assert [word for word in words if word not in text] == []


@pytest.mark.parametrize("name", ["all-diacritics", "multiscript-sierra"])
def test_twins_agree(name):
    twins = zip(
        read_file(f"marc8/{name}.mrc"), read_file(f"marc8/{name}.utf8-twin.mrc"), strict=True
    )
    for ours, theirs in twins:
        for field, twin in zip(fields_of(ours.record), fields_of(theirs.record), strict=True):
            # The converter that made one twin garbled its Greek, and references inside Arabic.
            assert field == twin or re.search(r"[αβ]|\{u[٠-٩]", twin[1])


def test_mnemonics_agree_with_marc8():
    def words(name):
        return set(
            re.findall(r"[^\s\x1d-\x1f]+", b"".join(r.record for r in read_file(name)).decode())
        )

    foreign = {word for word in words("mrk/mnemonics.mrk") if not word.isascii()}
    assert len(foreign) > 50
    assert foreign <= words("marc8/all-diacritics.mrc")


@pytest.mark.parametrize(
    ("name", "charset"),
    [
        ("marc8/french-laurentian.mrc", "marc8"),
        ("marc8/cyrillic.mrc", "marc8"),
        ("marc8/eacc-1.mrc", "marc8"),
        ("unimarc/bnf-iso5426.mrc", "iso5426"),
        ("unimarc/rusmarc-koi8r.mrc", "koi8-r"),
    ],
)
def test_text_agrees_with_yaz(name, charset):
    command = [program("yaz-marcdump"), "-f", charset, "-t", "utf8", "-o", "marc"]
    path = shared(f"corpus/formats/{name}")
    theirs = subprocess.run([*command, path], capture_output=True, check=True).stdout
    expected = [composed_fields(each) for each in theirs.split(b"\x1d")[:-1]]
    assert [composed_fields(each.record) for each in read_file(name)] == expected
