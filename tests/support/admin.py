"""The administration commands, run in this process on one data directory."""

from contextlib import closing
from itertools import count

from click.testing import CliRunner

from amicus.cli import main
from common.marc.stored import END_OF_RECORD, fields_of
from common.runtime.data_dir import DataDir
from tests.support.needs import slow
from tests.support.records import record
from tests.support.searching import Searcher


def book(number, title="Water", *more):
    return record(f"001 {number}", *sorted([f"245 00 $a{title}", *more]))


def records_in(data):
    return [stored + END_OF_RECORD for stored in data.split(END_OF_RECORD)[:-1]]


class Library:
    def __init__(self, folder, name="data"):
        slow("whole commands")
        self.folder, self.data = folder, folder / name
        self.data_dir = DataDir(self.data)
        self._files = count()

    def run(self, *args, exits=0, input=None):
        args = [*map(str, args), "--data", str(self.data)]
        result = CliRunner().invoke(main, args, input=input, catch_exceptions=False)
        assert result.exit_code == exits, result.output
        return result

    def file(self, *records):
        path = self.folder / f"{self.data.name}-{next(self._files)}.mrc"
        path.write_bytes(b"".join(records))
        return path

    def load(self, *records, flags=(), exits=0):
        return self.run("load", self.file(*records), *flags, exits=exits).output

    def records(self, database="Default"):
        return records_in(self.run("export", "--database", database).stdout_bytes)

    def fields(self, tag, database="Default"):
        fields = (field for stored in self.records(database) for field in fields_of(stored))
        return [text.replace("\x1f", "$") for field_tag, text in fields if field_tag == tag]

    def find(self, query, databases="Default", staff=False):
        with closing(Searcher(DataDir(self.data), staff)) as searcher:
            return searcher.find(query, databases)

    def check(self):
        assert "OK:" in self.run("check").output
