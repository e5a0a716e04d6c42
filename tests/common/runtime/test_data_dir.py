import fcntl
import stat

import pytest

from common.model.errors import UserError
from common.runtime.data_dir import MAX_SETTINGS_BYTES, DataDir
from common.runtime.settings.sections import Settings


def test_first_use_writes_the_defaults_for_the_owner_alone(tmp_path):
    data_dir = DataDir(tmp_path / "new" / "data")
    data_dir.create()
    assert data_dir.settings == Settings()
    assert "#port = 2100" in data_dir.settings_file.read_text()
    for path in (data_dir.path, *data_dir.path.iterdir()):
        assert not stat.S_IMODE(path.stat().st_mode) & 0o077, path


def test_later_uses_keep_the_operators_file(tmp_path):
    (tmp_path / "amicus.toml").write_text("[fleet]\npiq = 7\n")
    DataDir(tmp_path).create()
    assert DataDir(tmp_path).settings.fleet.piq == 7


def test_a_failed_refresh_keeps_the_old_settings(tmp_path):
    data_dir = DataDir(tmp_path)
    data_dir.settings_file.write_text("[fleet]\npiq = 7\n")
    data_dir.refresh()
    data_dir.settings_file.write_text("[fleet]\npiq = -7\n")
    with pytest.raises(UserError, match=r"amicus\.toml: fleet\.piq"):
        data_dir.refresh()
    assert data_dir.settings.fleet.piq == 7


def test_a_dangling_symlink_is_not_taken_for_the_defaults(tmp_path):
    data_dir = DataDir(tmp_path)
    data_dir.settings_file.symlink_to(tmp_path / "gone")
    data_dir.create()
    with pytest.raises(UserError, match="cannot read"):
        data_dir.refresh()


def test_an_oversized_settings_file_is_refused(tmp_path):
    (tmp_path / "amicus.toml").write_bytes(b"#" * (MAX_SETTINGS_BYTES + 1))
    with pytest.raises(UserError, match="larger than 4 MiB"):
        DataDir(tmp_path).refresh()


def test_a_file_in_the_directorys_place_is_one_line(tmp_path):
    (tmp_path / "store").touch()
    with pytest.raises(UserError, match="a file is in the way"):
        DataDir(tmp_path).create()


def test_served_settings_count_only_while_a_fleet_holds_the_directory(tmp_path):
    data_dir = DataDir(tmp_path)
    data_dir.create()
    data_dir.served_settings.write_text('{"fleet": {"piq": 9}}')
    with data_dir.serve_lock.open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert DataDir(tmp_path, as_served=True).settings.fleet.piq == 9
        assert DataDir(tmp_path).settings.fleet.piq == 2
        data_dir.served_settings.write_text('{"fleet": {"from_next_year": 9}}')
        with pytest.raises(UserError, match="another version of amicus"):
            DataDir(tmp_path, as_served=True).refresh()
    assert DataDir(tmp_path, as_served=True).settings.fleet.piq == 2
