from common.runtime.data_dir import DataDir
from services.web.pages.page import Site


def test_a_reload_changes_how_headings_are_read(tmp_path):
    site = Site(None, DataDir(tmp_path))
    assert len(site.indexing.analyser.words("root-rot")) == 2
    site.data_dir.settings_file.write_text("[index]\nsplit_hyphens = false\n")
    site.data_dir.refresh()
    site.reload()
    assert len(site.indexing.analyser.words("root-rot")) == 1
