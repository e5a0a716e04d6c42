import pytest

from amicus.client.targets import open_target
from common.model.errors import UserError
from common.runtime.addresses import ServerAddress, parse_address
from common.runtime.data_dir import DataDir


def test_a_bare_word_that_is_no_profile_is_not_taken_for_a_host(tmp_path):
    (tmp_path / "amicus.toml").write_text('[targets.partner]\naddress = "127.0.0.1:1"')
    with pytest.raises(UserError, match=r"neither an address .* \(it has partner\)"):
        open_target(DataDir(tmp_path), "partnr")


def test_an_option_is_validated_as_a_profiles_setting_is(tmp_path):
    with pytest.raises(UserError, match="syntax"):
        open_target(DataDir(tmp_path), None, syntax="sutrs")


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("host", ServerAddress("host", 210, ("Default",))),
        ("tcp:host:2100/A+B%2B", ServerAddress("host", 2100, ("A", "B+"))),
        ("ssl:[::1]:7/a/b", ServerAddress("::1", 7, ("a/b",), tls=True)),
        ("apms://host/@loc", ServerAddress("host", 2101, ("@loc",), apm=True, tls=True)),
        ("apm:2100/A", ServerAddress("apm", 2100, ("A",))),
    ],
)
def test_addresses_are_read_as_yaz_writes_them(text, address):
    assert parse_address(text) == address


@pytest.mark.parametrize("text", ["", "host:0", "host:70000", "http://host/sru", "ada:pw@host"])
def test_a_bad_address_is_refused_without_repeating_it(text):
    with pytest.raises(ValueError, match=r"^an address looks|^a port is"):
        parse_address(text)
