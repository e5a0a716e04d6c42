import subprocess

import pytest

from common.marc.charsets.codecs import canonical_name, decode_text, encode_text
from common.marc.stored import assemble_encoded, fields_of
from tests.support.needs import program
from tests.support.reading import read_bytes

MODERN = "αβγδεζηθικλμνξοπρσςτυφχψω ΑΒΓΔΕΖΗΘΙΚΛΜΝΞΟΠΡΣΤΥΦΧΨΩ άέήίόύώ ΆΈΉΊΌΎΏ ϊϋΐΰ ΪΫ and ASCII; 1"
TITLE = "Ιστορία της νέας ελληνικής λογοτεχνίας"


def unimarc(title, sets="        ", language=b"gre"):
    coded = b"  \x1fa20020204d1994    m  y0grey" + sets.ljust(8).encode() + b"ga"
    fields = [("001", b"1"), ("100", coded), ("101", b"0 \x1fa" + language)]
    return assemble_encoded("00000nam0 2200000   450 ", [*fields, ("200", b"1 \x1fa" + title)])


def titles(data, encoding=None):
    return [fields_of(each.record)[-1][1][4:] for each in read_bytes(data, encoding)]


def greek(text):
    return encode_text(text, "iso5428")


def test_every_letter_is_read_and_written_as_yaz_does():
    command = [program("yaz-iconv"), "-f", "utf-8", "-t", "iso5428:1984"]
    data = subprocess.run(command, input=MODERN.encode(), capture_output=True, check=True).stdout
    assert greek(MODERN) == data
    assert decode_text(data, "ISO 5428:1984") == MODERN


@pytest.mark.parametrize("text", ["Ἡ ᾠδὴ τῶν ἄστρων", "«ϛ·» ͵α", "Café 中 &#x41;", "\x98Η \x9cγη"])
def test_older_spelling_and_other_scripts_survive_a_round_trip(text):
    assert decode_text(greek(text), "iso5428") == text


def test_the_set_goes_by_the_names_that_yaz_and_iconv_give_it():
    assert set(map(canonical_name, ["ISO-5428", "iso5428-1984", "ISO_5428:1980"])) == {"iso5428"}


@pytest.mark.parametrize("sets", ["0105", "010305", "0103", "50", ""])
@pytest.mark.parametrize("encoding", [None, "iso5428", "iso5426", "cp1253"])
def test_plain_greek_is_read_whatever_is_claimed(sets, encoding):
    assert titles(unimarc(greek(TITLE), sets), encoding) == [TITLE]


def test_capitals_with_no_accents_need_a_claim_or_a_flag_or_neighbours():
    data = greek("ΙΣΤΟΡΙΑ")
    assert "--encoding" in read_bytes(unimarc(data))[0].cause
    assert titles(unimarc(data, "0105")) == titles(unimarc(data), "iso5428") == ["ΙΣΤΟΡΙΑ"]
    assert titles(unimarc(greek(TITLE)) + unimarc(data)) == [TITLE, "ΙΣΤΟΡΙΑ"]


def test_one_word_with_no_claim_is_a_guess():
    (parsed,) = read_bytes(unimarc(greek("Ιλιάδα")))
    assert parsed.notes == ("read as ISO 5428 (if that is wrong, give --encoding)",)
    assert read_bytes(unimarc(greek("Ιλιάδα"), "0105"))[0].notes == ()


def test_a_claim_does_not_make_other_sets_greek():
    assert titles(unimarc(TITLE.encode(), "0105")) == [TITLE]
    assert titles(unimarc(b"Soci\xc2et\xc2e", "0105")) == ["Socie\u0301te\u0301"]
    data = unimarc(TITLE.encode("cp1253"), "0105")
    assert "--encoding" in read_bytes(data)[0].cause
    assert titles(data, "cp1253") == [TITLE]


@pytest.mark.parametrize(
    ("sets", "data", "text"),
    [
        ("010305", b"\xc2et\xc2e \x1b}\xe4\xea\x1b~ \xc2e", "été γη é"),
        ("010305", b"\x1bndj\x1fedj\x0f dj", "γη\x1feγη dj"),
        ("01030205", b"\x1b|\xe4\xea", "γη"),
        ("0105", b"a \x0edj\x0f b", "a γη b"),
        ("010305", b"\x1b)S\xe4\xea\x1b)P \xc2e", "γη é"),
    ],
)
def test_a_record_may_shift_between_the_sets_that_it_lists(sets, data, text):
    assert titles(unimarc(data, sets)) == [text]
