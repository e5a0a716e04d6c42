import pytest
from click.testing import CliRunner

from amicus.cli import main
from services.misr import passwords


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr(passwords, "COST", (16, 1, 1))

    def run(line, *more, stdin="secret\n", status=0):
        done = CliRunner().invoke(main, [*line.split(), *more, "--data", str(tmp_path)], stdin)
        assert done.exit_code == status, done.output or done.exception
        return done.output

    return run
