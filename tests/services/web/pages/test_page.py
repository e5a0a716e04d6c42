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
    monkeypatch.setattr(page, "START_SECONDS", 0)
    request = Request({"type": "http", "query_string": b"", "headers": []})
    asked = page.Page(page.Site(None, DataDir(tmp_path)), request)
    asked.session = SimpleNamespace(describe=lambda: asyncio.sleep(30))
    with pytest.raises(DiagnosticError) as raised:
        asyncio.run(asked.catalogue())
    assert page_error_for(raised.value.diagnostic).status == 503
