import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from amicus.cli import SUBCOMMANDS, main
from tests.support.fleet import COMMAND, load
from tests.support.needs import ROOT


@pytest.mark.parametrize("command", ["export", "interop records"])
def test_a_full_disk_is_one_line_and_status_2(tmp_path, monkeypatch, command):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    monkeypatch.setenv("AMICUS_DATA", str(tmp_path))
    load(tmp_path)
    with Path("/dev/full").open("wb") as full:
        done = subprocess.run([*COMMAND, *command.split()], stdout=full, stderr=subprocess.PIPE)
    [line] = done.stderr.decode().splitlines()
    assert "No space left on device" in line
    assert done.returncode == 2


@pytest.mark.parametrize("name", SUBCOMMANDS)
def test_every_listed_subcommand_has_help(name):
    done = CliRunner().invoke(main, [name, "--help"], prog_name="amicus")
    assert done.exit_code == 0 and done.output.startswith(f"Usage: amicus {name} ")


def test_the_quick_commands_do_not_import_the_catalogue():
    code = "import sys, amicus.commands.fleet, amicus.commands.search; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    assert {"sqlalchemy", "whoosh", "pyasn1", "rich"}.isdisjoint(modules)
