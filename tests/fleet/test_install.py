"""The product as it is installed, outside the checkout."""

import subprocess
import sys
import sysconfig
import venv
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.support.fleet import running_fleet
from tests.support.needs import ROOT, missing, program
from tests.support.yaz import yaz_client

# Without hatchling at hand, pip fetches it.
BUILD_HERE = ("--no-build-isolation",) if find_spec("hatchling") else ()


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


def pip(*arguments, cwd):
    return run(sys.executable, "-m", "pip", "--disable-pip-version-check", *arguments, cwd=cwd)


def wheel(scratch):
    pip("wheel", "--no-deps", *BUILD_HERE, ROOT, cwd=scratch)
    return next(scratch.glob("*.whl"))


def git_url(_scratch):
    program("git")
    return f"git+{ROOT.as_uri()}" if (ROOT / ".git").exists() else missing("not a git checkout")


@pytest.mark.parametrize("source", [wheel, git_url])
def test_it_loads_serves_and_answers_yaz(source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    venv.create("env", symlinks=True)
    python, command = tmp_path / "env/bin/python", tmp_path / "env/bin/amicus"
    asked = "import sysconfig; print(sysconfig.get_path('purelib'))"
    packages = Path(run(python, "-c", asked, cwd=tmp_path))
    # This lends it our libraries, with no network. It does not follow our link to the checkout.
    (packages / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    flags = ("--no-deps", *BUILD_HERE, "--ignore-installed")
    run(python, "-m", "pip", "install", *flags, source(tmp_path), cwd=tmp_path)
    assert str(ROOT) not in run(python, "-c", "import sys; print(*sys.path)", cwd=tmp_path).split()

    run(command, "load", packages / "deploy/demo.mrk", cwd=tmp_path)
    with running_fleet("amicus-data", "--piq", "2", "--mire", "2", command=[command]) as fleet:
        find = "find @and @attr 1=4 water @attr 1=21 alaska"
        assert "Water resources of Alaska" in yaz_client(fleet.target(), find, "show 1+2")
