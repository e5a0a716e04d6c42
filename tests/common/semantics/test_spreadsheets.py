"""The tables as spreadsheets open and save them."""

import csv
import re
import subprocess

import pytest
from click.testing import CliRunner

from amicus.cli import main
from common.model.errors import UserError
from common.semantics.parser import parse_semantics
from common.semantics.tables import bundled_semantics, bundled_tables, read_table_file
from tests.support.needs import program

FIELDS = "bibliographic-marc21.csv"
TABLES = bundled_tables()
# Formulas, truth values, times, and whatever may be read as a number, a sum of money or a date.
SPOILABLE = re.compile(r"[=+@'-].+|true|false|\d+ ?[ap]m?|\$?\d[\d ,/:e-]*(?:\.\d+)?%?", re.I)


def cells(text):
    """Each row, less what the reader ignores: padding, comments and a number's leading zeros."""
    rows = [row for row in csv.reader(text.splitlines()) if not row[0].startswith("#")]
    return [[cell.lstrip("0") or "0" if cell.isdigit() else cell for cell in row] for row in rows]


@pytest.mark.parametrize("name", TABLES)
def test_no_bundled_cell_looks_like_anything_but_text_or_a_whole_number(name):
    found = [cell for row in cells(TABLES[name]) for cell in row if SPOILABLE.fullmatch(cell)]
    assert [cell for cell in found if not cell.isdigit()] == []


def test_the_bundled_tables_survive_gnumeric(tmp_path):
    saved = {}
    for name, text in TABLES.items():
        (tmp_path / name).write_text(text)
        command = [program("ssconvert"), tmp_path / name, tmp_path / f"saved-{name}"]
        subprocess.run(command, check=True, capture_output=True)
        saved[name] = read_table_file(tmp_path / f"saved-{name}")
        assert cells(saved[name]) == cells(text)
    assert parse_semantics(saved).rules == bundled_semantics().rules


def test_the_notations_that_a_spreadsheet_spoils_still_mean_the_same():
    def rules(rows):
        return parse_semantics(TABLES | {FIELDS: TABLES[FIELDS] + rows}).rules

    old = "year,008,,07-10,\nyear,046 100,,a/00-03,\nnotes,590,,-uw,\n"
    assert rules(old) == rules("year,8,,07..10,\nyear,46|100,,a/00..03,\nnotes,590,,not uw,\n")


@pytest.mark.parametrize(
    "cell",
    ["10-Jul", "Jul-10", "2026/07/10", "7/10/2026", "10.07.26", "10. Jul", "07-oct", "7月10日"],
)
def test_a_position_that_has_become_a_date_is_explained(cell):
    with pytest.raises(UserError, match=f"made the subfields '{cell}' into a date; .* 07..10"):
        parse_semantics(TABLES | {FIELDS: TABLES[FIELDS] + f"year,008,,{cell},\n"})


@pytest.mark.parametrize("cell", ["#NAME?", "#NOM?", "Err:509", "=-uw"])
def test_subfields_that_have_become_a_formula_are_explained(cell):
    with pytest.raises(UserError, match="into a formula; write -uw as not uw"):
        parse_semantics(TABLES | {FIELDS: TABLES[FIELDS] + f"notes,590,,{cell},\n"})


def test_a_tables_name_may_be_in_any_case(tmp_path):
    def run(*args):
        return CliRunner().invoke(main, ["semantics", *map(str, args), "--data", str(data)]).output

    data, folder = tmp_path / "data", tmp_path / "tables"
    folder.mkdir()
    file = folder / "Bibliographic-MARC21.CSV"
    file.write_text(TABLES[FIELDS] + "notes,990,,a,\n")
    (folder / f"._{file.name}").write_bytes(b"\0\5\x16\7")
    assert f"Changed: {FIELDS}." in run("import", file, "--dry-run")
    assert "would be lost" in run("export", folder)
    assert f"Imported {FIELDS}." in run("import", folder)
    assert (data / "semantics" / FIELDS).read_text() == file.read_text()
    (tmp_path / FIELDS).write_text(TABLES[FIELDS])
    assert "are the same table" in run("import", folder, tmp_path / FIELDS)
