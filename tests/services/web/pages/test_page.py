import asyncio
from types import SimpleNamespace

import pytest
from starlette.requests import Request

from common.model.diagnostics import DiagnosticError
from common.runtime.data_dir import DataDir
from services.web.pages import page
from services.web.pages.errors import page_error_for


def test_a_fleet_that_does_not_answer_is_an_outage_before_a_search_would_time_out(
    tmp_path, monkeypatch
):
    (tmp_path / "amicus.toml").write_text("fleet.hang_seconds = 1")
    monkeypatch.setattr(page, "RESTART_SECONDS", 0)
    request = Request({"type": "http", "query_string": b"", "headers": []})
    requested = page.Page(page.Site(None, DataDir(tmp_path)), request)
    requested.session = SimpleNamespace(describe=lambda: asyncio.sleep(30))
    with pytest.raises(DiagnosticError) as raised:
        asyncio.run(requested.catalogue())
    assert page_error_for(raised.value.diagnostic).status == 503


def test_a_reload_changes_how_headings_are_read(tmp_path):
    site = page.Site(None, DataDir(tmp_path))
    assert len(site.extractor.analyser.words("root-rot")) == 2
    site.data_dir.settings_file.write_text("[index]\nsplit_hyphens = false\n")
    site.data_dir.refresh()
    site.reload()
    assert len(site.extractor.analyser.words("root-rot")) == 1
