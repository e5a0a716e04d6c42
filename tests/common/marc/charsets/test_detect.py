import unicodedata

import pytest

from common.marc.charsets.codecs import encode_text
from common.marc.charsets.detect import (
    CODE_PAGE,
    GUESSED,
    OVERRULED,
    REPLACED,
    CharsetError,
    CharsetHints,
    detect,
    prevailing_charset,
)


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
        assert detect(data, CharsetHints()) == (text, "cp1252", (GUESSED,))
    except CharsetError as error:
        assert "--encoding" in str(error)
    assert decoded(data, named=charset) == text


def test_western_text_that_cannot_be_marc8_is_read_and_the_guess_is_reported():
    assert detect(b"M\xfcller", CharsetHints()) == ("Müller", "cp1252", (GUESSED,))
    with pytest.raises(CharsetError):
        detect(b"M\xfcller", CharsetHints(language="hun"))


def test_the_records_around_settle_one_that_could_be_either():
    with pytest.raises(CharsetError):
        decoded(b"Milo\xe9s")
    assert decoded(b"Milo\xe9s", prevailing=prevailing_charset([b"Dvo\xe9r\xe2ak"])) == "Miloš"
    assert prevailing_charset(["Příliš žluťoučký".encode("cp1250")]) == CODE_PAGE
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
    assert decoded(encode_text(text, actual), named=named) == text
    assert (OVERRULED in detect(encode_text(text, actual), CharsetHints(named)).repairs) == (
        text != "Мир"
    )


def test_chinese_that_is_utf8_by_chance_follows_the_flag():
    assert decoded("\x1fa茅台".encode("gbk"), named="gbk") == "\x1fa茅台"


def test_a_stray_byte_in_utf8_is_replaced_and_reported():
    assert detect("été à Noël ".encode() + b"\xff", CharsetHints()) == (
        "été à Noël \ufffd",
        "utf-8",
        (REPLACED,),
    )


def test_bytes_that_the_named_set_lacks_are_refused():
    with pytest.raises(CharsetError, match="not big5"):
        decoded(b"\xff\xff\xff", named="big5")
