"""Real libraries' files, from `load` to a search."""

import re

import pytest

from common.marc.stored import fields_of, subfields_of
from tests.support.needs import SHARED, shared
from tests.support.reading import read_paths

ENCODINGS = {"messy/marc21-cp1251.mrc": "cp1251", "unimarc/rusmarc-koi8r.mrc": "koi8-r"}
WITH_A_REJECT = {
    "holdings/zdb-holdings.mrc",
    "marcxchange/sru-bnf-unimarc.xml",
    "unimarc/sciencespo-serials-utf8.mrc",  # different serials share a 001
}
README = SHARED / "corpus" / "README.md"
ROWS = (
    re.findall(r"^\| (\w+/\S+) \|.*\| ([\d,]+) \|", README.read_text(), re.M)
    if README.exists()
    else []
)


@pytest.mark.parametrize(("name", "count"), ROWS or [("README.md", "0")])
def test_every_file_loads_whole_and_its_titles_are_found(library, name, count):
    path, encoding = shared(f"corpus/formats/{name}"), ENCODINGS.get(name)
    flags = ["--encoding", encoding] if encoding else []
    report = library.run("load", path, "--fulltext", "tantivy", *flags, exits=name in WITH_A_REJECT)
    assert f"Loaded {count.replace(',', '')} records" in report.output
    last = [each for each in read_paths(path, encoding=encoding) if hasattr(each, "record")][-1]
    fields = dict(fields_of(last.record))
    tag = "245" if last.flavour == "marc21" else "200"
    if last.kind == "bibliographic" and not last.deleted and "001" in fields and tag in fields:
        title = dict(subfields_of(fields[tag]))["a"].replace("\\", " ").replace('"', " ")
        assert fields["001"] in library.find(f'@attr 1=4 @attr 3=1 @attr 4=1 "{title}"')
