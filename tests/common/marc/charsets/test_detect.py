import unicodedata

import pytest

from common.marc.charsets.codecs import encode_text
from common.marc.charsets.detect import OVERRULED, REPLACED, CharsetError, CharsetHints, detect
from common.marc.charsets.survey import CODE_PAGE, survey_charset

GUESSED = "read as Windows-1252 (if that is wrong, give --encoding)"


def decoded(data, **hints):
    return unicodedata.normalize("NFC", detect(data, CharsetHints(**hints)).text)


@pytest.mark.parametrize("charset", ["utf-8", "marc-8", "iso5426"])
@pytest.mark.parametrize("is_unimarc", [False, True])
@pytest.mark.parametrize(
    "text", ["Rêver à Montréal", "Périodiques", "Müller", "España", "Dvořák", "FÖRNUFT OCH KÄNSLA"]
)
def test_the_set_is_detected_whatever_the_record_claims(charset, is_unimarc, text):
    data = encode_text(text, charset)
    assert decoded(data, is_unimarc=is_unimarc, claims_unicode=charset != "utf-8") == text


@pytest.mark.parametrize(
    ("text", "charset"),
    [
        *[(text, "cp1252") for text in ("São Paulo", "Länder", "américain", "Montréal", "España")],
        *[(text, "cp1252") for text in ("français", "Café", "école", "£5", "©2001", "20°C")],
        *[(text, "cp1250") for text in ("Baczyński", "Jędrzej", "Michał", "Příliš žluťoučký")],
        *[("Война и мир", charset) for charset in ("cp1251", "koi8-r")],
        *[("中文圖書館", charset) for charset in ("gbk", "big5")],
        ("Gómez", "cp850"),
    ],
)
def test_a_code_page_is_never_misread_and_is_read_once_named(text, charset):
    data = text.encode(charset)
    try:
        assert detect(data, CharsetHints()) == (text, "cp1252", (), (GUESSED,))
    except CharsetError as error:
        assert "--encoding" in str(error)
    assert decoded(data, given=charset) == text


def test_western_text_that_cannot_be_marc8_is_read_and_the_guess_is_reported():
    assert detect(b"M\xfcller", CharsetHints()) == ("Müller", "cp1252", (), (GUESSED,))
    with pytest.raises(CharsetError):
        detect(b"M\xfcller", CharsetHints(language="hun"))


def test_the_records_around_settle_one_that_could_be_either():
    with pytest.raises(CharsetError):
        decoded(b"Milo\xe9s")
    assert (
        decoded(b"Milo\xe9s", prevailing=survey_charset([b"Dvo\xe9r\xe2ak"]).prevailing) == "Miloš"
    )
    assert survey_charset(["Příliš žluťoučký".encode("cp1250")]).prevailing == CODE_PAGE
    with pytest.raises(CharsetError):
        decoded("počet".encode("cp1250"), prevailing=CODE_PAGE)


@pytest.mark.parametrize(
    ("text", "actual", "named"),
    [
        ("Война", "utf-8", "cp1251"),
        ("中文", "utf-8", "gbk"),
        ("café", "utf-8", "gbk"),
        ("Montréal", "marc-8", "cp1252"),
        ("Мир", "marc-8", "koi8-r"),
        ("imprimé", "iso5426", "marc-8"),
    ],
)
def test_a_record_plainly_in_another_set_overrules_the_flag(text, actual, named):
    assert decoded(encode_text(text, actual), given=named) == text
    assert (OVERRULED in detect(encode_text(text, actual), CharsetHints(named)).notes) == (
        text != "Мир"
    )


def test_chinese_that_is_utf8_by_chance_follows_the_flag():
    assert decoded("\x1fa茅台".encode("gbk"), given="gbk") == "\x1fa茅台"


def test_a_stray_byte_in_utf8_is_replaced_and_reported():
    assert detect("été à Noël ".encode() + b"\xff", CharsetHints()) == (
        "été à Noël \ufffd",
        "utf-8",
        (REPLACED,),
        (),
    )


def test_bytes_that_the_named_set_lacks_are_refused():
    with pytest.raises(CharsetError, match="not big5"):
        decoded(b"\xff\xff\xff", given="big5")


WORDS = [
    *[(word, "cp1250") for word in ("Večer", "Čech", "počet čaj večer očima", "řeka", "SOUTĚŽ")],
    *[(word, "cp1250") for word in ("Książka", "PÓŁ", "część", "hozzáad", "Győr", "PAMÄŤ", "kuća")],
    *[(word, "iso8859-2") for word in ("będą", "zvlášť", "BĚŽNÁ", "łąka")],
    *[(word, "cp1254") for word in ("geçen", "doğu", "Işık", "şâir")],
    *[(word, "cp1257") for word in ("čia", "raštas", "Rīga", "māsa", "jāatrod", "päev")],
    ("WYNOSZĄCYM", "cp852"),
    ("būseną", "iso8859-4"),
    ("epäonni", "cp1252"),
]


@pytest.mark.parametrize(("text", "charset"), WORDS)
def test_no_letter_becomes_another_unless_the_guess_is_noted(text, charset):
    data = text.encode(charset)
    neighbours = survey_charset([data] * 3)._asdict()
    try:
        detection = detect(data, CharsetHints(**neighbours))
        assert "give --encoding" in detection.notes[0] and not detection.repairs
    except CharsetError as error:
        assert "--encoding" in str(error)
    assert detect(data, CharsetHints(charset, **neighbours)) == (text, charset, (), ())


def test_marc8_is_no_guess_if_it_or_a_neighbour_can_be_nothing_else():
    proof, doubtful = encode_text("Montréal", "marc-8"), encode_text("Müller", "marc-8")
    assert detect(doubtful, CharsetHints()).notes
    assert not detect(doubtful, CharsetHints("marc-8")).notes
    assert not detect(proof, CharsetHints()).notes
    mixed = survey_charset([proof, doubtful, "été".encode()])
    assert not detect(doubtful, CharsetHints(**mixed._asdict())).notes


@pytest.mark.parametrize(
    ("data", "given", "text"),
    [
        (b"Caf\xe2e\xa0au lait", "marc-8", "Café\ufffdau lait"),
        (b"\x93Bees\x94 and\xa0wasps", "marc-8", "\ufffdBees\ufffd and\ufffdwasps"),
        (b"Be\xffes", "marc-8", "Be\ufffdes"),
        (b"Caf\xc2e\xa0noir", "iso5426", "Café\ufffdnoir"),
        (b"\xe3\xe1\xff", "iso5428", "ϐα\ufffd"),
        (b"Ve\xe8er \x81", "cp1250", "Večer \ufffd"),
        ("中文".encode("gbk")[:-1] + b"\x1eab", "gbk", "中\ufffd\x1eab"),
        (b"Be\xffes", "utf-8", "Be\ufffdes"),
    ],
)
def test_a_stray_byte_in_the_set_that_was_given_is_replaced(data, given, text):
    assert decoded(data, given=given) == text
    assert detect(data, CharsetHints(given))[1:] == (given, (REPLACED,), ())


@pytest.mark.parametrize("given", ["utf-8", "marc-8", "iso5426", "iso5428", "big5", "ascii"])
@pytest.mark.parametrize("data", [b"M\xfcller f\xfcr", b"Ve\xe8er", b"\xff\xfe\x81 \xff\xff"])
def test_whoever_gave_the_flag_is_not_advised_to_give_it(given, data):
    try:
        told = " ".join(detect(data, CharsetHints(given)).notes)
    except CharsetError as error:
        told = str(error)
    assert "--encoding" not in told


def test_a_caller_names_its_own_option_in_the_advice():
    with pytest.raises(CharsetError) as raised:
        detect("Война".encode("cp1251"), CharsetHints(declared="utf-8"))
    assert "name it with --encoding, such as" in str(raised.value)
    assert "name it with record_charset, such as" in raised.value.describe("record_charset")
    assert raised.value.describe(None) == "the text is not utf-8 (bytes c2 ee e9 ed e0)"
