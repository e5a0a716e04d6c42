import pytest
from click.testing import CliRunner

from amicus.cli import main
from common.marc.holdings import read_holdings
from common.marc.holdings_table import FIELDS_TABLE, STATUSES_TABLE, parse_holdings_table
from common.marc.stored import Flavour, fields_of
from common.model.errors import UserError
from common.semantics.tables import bundled_tables
from tests.support.records import record

TABLES = bundled_tables()


def test_a_site_can_add_its_own_field_and_statuses():
    table = parse_holdings_table(
        TABLES
        | {
            FIELDS_TABLE: TABLES[FIELDS_TABLE]
            + "Ours,,ITM,,b !x,item,,l:last,,,,,c or d,,,,b,,s\n",
            STATUSES_TABLE: TABLES[STATUSES_TABLE] + "ours,,new *|d#,On display,YES\n",
        }
    )
    fields = [f"ITM __ $lA$lB$dQA1$b7$s{status}" for status in ("NEW-BOOKS", "d1", "newt")]
    holdings = read_holdings(fields_of(record(*fields, "ITM __ $b8$xy")), Flavour.UNIMARC, table)
    assert list(map(str, holdings)) == ["B | QA1"] * 3
    assert [(item.status, item.available) for held in holdings for item in held.items] == [
        ("On display", True),
        ("On display", True),
        ("newt", False),
    ]


@pytest.mark.parametrize(
    ("table", "row", "cause"),
    [
        (FIELDS_TABLE, "Ours,marc,990,,,item", "'marc' is not a flavour"),
        (FIELDS_TABLE, "Ours,,,,,item", "names no tag"),
        (FIELDS_TABLE, "Ours,,990,,,copy", "use one of place, item"),
        (FIELDS_TABLE, "Ours,,990,,a+b,item", "is not subfield codes"),
        (FIELDS_TABLE, "Ours,,990,,,item,$5.00", "is not subfield codes"),
        (FIELDS_TABLE, "Ours,,990,,,item,a:second", "use one of first, last"),
        (STATUSES_TABLE, "Ours,,,,yes", "has no value"),
        (STATUSES_TABLE, "Ours,,x,,TRUE", "use one of yes, no"),
    ],
)
def test_a_mistake_is_named_by_its_file_and_line(table, row, cause):
    line = TABLES[table].count("\n") + 1
    with pytest.raises(UserError, match=f"^{table}, line {line}: .*{cause}"):
        parse_holdings_table(TABLES | {table: TABLES[table] + row})


def test_importing_statuses_for_a_misspelt_system_gives_a_warning(tmp_path):
    (tmp_path / STATUSES_TABLE).write_text(TABLES[STATUSES_TABLE] + "Symphonie,l,away,,no\n")
    command = ["semantics", "import", str(tmp_path), "--data", str(tmp_path / "data")]
    done = CliRunner().invoke(main, command)
    assert done.exit_code == 0
    assert done.stderr.count("Warning") == 1
    assert "'symphonie'" in done.stderr
