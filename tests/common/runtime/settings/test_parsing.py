import pytest

from common.model.errors import UserError
from common.runtime.settings.toml_file import parse_settings

CLEAN = '[server]\nname = "Bibliothèque"\nport = 210\n\n[aliases.Old]\ndatabase = "Default"\n'


def error_of(text):
    with pytest.raises(UserError) as caught:
        parse_settings(text if isinstance(text, bytes) else text.encode(), "amicus.toml")
    source, _, message = str(caught.value).partition(": ")
    assert source == "amicus.toml"
    assert message.isprintable()
    return message


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_a_file_means_the_same_however_it_was_saved(encoding, newline):
    settings = parse_settings(CLEAN.replace("\n", newline).encode(encoding), "")
    assert (settings.server.name, settings.server.port) == ("Bibliothèque", 210)
    assert settings.aliases["Old"].database == "Default"


def test_a_code_page_is_harmless_in_a_comment_and_refused_in_a_value():
    assert parse_settings("# café\n[fleet]\npiq = 3".encode("cp1252"), "").fleet.piq == 3
    assert error_of(CLEAN.encode("cp1252")) == "server.name is not UTF-8; save the file as UTF-8"


def test_a_section_may_be_appended_to_a_file_that_has_an_empty_one():
    text = "[access]\n#anonymous = true\n\n[fleet]\npiq = 3\n[proxy]\n[access]\nanonymous = false\n"
    settings = parse_settings(text.encode(), "")
    assert (settings.access.anonymous, settings.fleet.piq) == (False, 3)


@pytest.mark.parametrize("value", ["true", "false"])
def test_a_file_that_sets_huddle_still_loads(value):
    assert parse_settings(f"[fleet]\nhuddle = {value}\npiq = 3".encode(), "").fleet.piq == 3


def test_a_section_may_be_appended_in_two_parts():
    text = "[fleet]\npiq = 3\n[limits]\nscan_terms = 5\n[fleet]\nmire = 4\n"
    settings = parse_settings(text.encode(), "")
    assert (settings.fleet.piq, settings.fleet.mire, settings.limits.scan_terms) == (3, 4, 5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[server]\nprot = 1", "server.prot is not a setting; did you mean server.port?"),
        ("[server]\nHTTP-port = 1", "did you mean server.http_port?"),
        ("[sever]\nport = 1", "sever is not a setting; did you mean server?"),
        ("port = 1", "port is not a setting; it belongs under [server]"),
        ("[fleet]\nhttp_port = 1", "it belongs under [server]"),
        ("[fleet]\nenabled = true", "it belongs under [proxy]"),
        (
            '[proxy]\nhost = "0.0.0.0"\ntargets.a.addresses = ["localhost:2102"]',
            "target a is the proxy itself",
        ),
        ('[server]\nhost = " "', "host is empty"),
        ('[server]\ntls_key = "k"', "tls_key needs tls_certificate"),
        ('[oai]\nrepository_identifier = "library"', "repository_identifier must look like"),
        ('[oai]\nadmin_email = "root@localhost"', "admin_email must look like"),
        ('[store]\nreplicas = ["postgresql://db/x"]', "replicas need the url of their primary"),
        ("[index]\nxyzzy = 1", "those here are split_hyphens, cache_megabytes"),
        ('[server]\nport = "1"', 'server.port must be a whole number from 1 to 65535, not "1"'),
        ("[fleet]\npiq = 0", "fleet.piq must be a whole number from 1 to 256, not 0"),
        ("[fleet]\nhang_seconds = nan", "fleet.hang_seconds must be a number from 1 to"),
        ('[access]\nanonymous = "no"', 'access.anonymous must be true or false, not "no"'),
        ('[access]\nanonymous_databases = "A"', "must be a list in brackets"),
        ('[logging]\nlevel = "loud"', 'logging.level must be one of "debug"'),
        ("server = 1", "server must be a table, under the heading [server]"),
        ('[bus]\nmir = "host:1"', '[bus] mir must look like "tcp://HOST:PORT"'),
        ('[aliases."a b"]\ncharset = "utf-8"', 'aliases."a b".database is missing'),
        ('[aliases.a]\ndatabase = "b"\ncharset = "klingon"', "[aliases.a] unknown character"),
        ('[aliases.a]\ndatabase = "b"\ncharset = "rot13"', "unknown character set 'rot13'"),
        ('[aliases.a]\ndatabase = "b"\ncharset = "utf-16"', "cannot carry a MARC record"),
        ('[aliases.a]\ndatabase = " "', "aliases.a: database is empty"),
        ('[aliases]\na.database = "b"\nA.database = "c"', "aliases a and A are one name"),
        ("[server]\nhost = 0.0.0.0", "line 2 (host): put text in quotes"),
        ("[server]\nname = “Mine”", "line 2 (name): use plain quotes"),
        ("[server]\nport\xa0= 1", "line 2 (port): it has an unusual space"),
        ("[access]\nanonymous = False", "line 2 (anonymous): write true or false"),
        ("[limits]\nconnections = 1,000", "line 2 (connections): write numbers like 1000"),
        ("[fleet]\npiq = 1\npiq = 2", "line 3 (piq): this is also set higher up"),
        ("[fleet]\npiq = 1\n[fleet]\npiq = 2", "line 4 (piq): this is also set higher up"),
        ('[server]\n"a\\nb" = 1', "is not a setting"),
        ("a = " + "[" * 100_000, "nest too deeply"),
    ],
    ids=lambda text: text[:40],
)
def test_an_error_is_one_line_that_names_the_setting_and_the_cause(text, message):
    assert message in error_of(text)


@pytest.mark.parametrize(
    "line", ["url = postgresql://me:secret@db/x", 'replicas = "postgresql://me:secret@db/x"']
)
def test_a_password_is_not_repeated_in_an_error(line):
    assert "secret" not in error_of(f"[store]\n{line}")


@pytest.mark.parametrize(
    ("written", "meant"), [("MARC8", "marc-8"), ("Marc-8", "marc-8"), ("CP1251", "cp1251")]
)
def test_a_charset_may_be_spelt_in_the_usual_ways(written, meant):
    text = f'[aliases.a]\ndatabase = "b"\ncharset = "{written}"'
    assert parse_settings(text.encode(), "").aliases["a"].charset == meant
