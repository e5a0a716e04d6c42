import pytest

from amicus.fleet.plan import make_plan, override_settings, parse_roles
from common.model.errors import UserError
from common.runtime.data_dir import DataDir
from common.runtime.settings.sections import Settings


@pytest.fixture
def data_dir(tmp_path):
    (tmp_path / "amicus.toml").write_text("[fleet]\npiq = 3\nmire = 3\n")
    return DataDir(tmp_path)


def test_flags_override_the_file(data_dir):
    plan = make_plan(data_dir, {"fleet.mire": 1}, parse_roles("MIRE, piq,mir"))
    assert list(plan.names()) == ["mir", "piq-1", "piq-2", "piq-3", "mire-1"]


def test_the_proxy_runs_only_when_enabled(data_dir):
    assert "proxy" not in make_plan(data_dir, {}, None).roles
    assert "proxy" in make_plan(data_dir, {"proxy.enabled": True}, None).roles


def test_a_reload_keeps_flags_and_defers_what_needs_a_restart(data_dir):
    changes = {"fleet.piq": 5, "fleet.mire": 5, "server.port": 210, "access.anonymous": False}
    plan, deferred = make_plan(data_dir, {"fleet.mire": 1}, None).with_settings(
        override_settings(Settings(), changes)
    )
    settings = plan.settings
    assert (settings.fleet.piq, settings.fleet.mire, settings.access.anonymous) == (5, 1, False)
    assert (settings.server.port, deferred) == (2100, ["server.port"])


@pytest.mark.parametrize(("text", "message"), [("piq,pig", "no role 'pig'"), (",", "no role")])
def test_an_unknown_role_is_named(text, message):
    with pytest.raises(UserError, match=message):
        parse_roles(text)
