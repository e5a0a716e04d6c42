import pytest

from common.marc.charsets.detect import REPLACED
from common.marc.formats import OUTPUT_FORMATS
from common.marc.stages import Reject
from common.marc.stored import assemble_encoded, fields_of
from tests.support.reading import read_bytes
from tests.support.records import BOOK, record

FORMATS = [*OUTPUT_FORMATS, "aleph"]


def saved(title, format="marc", leader=BOOK):
    """A file of one record, with these bytes for its title."""
    if format == "marc":
        return assemble_encoded(leader, [("001", b"1"), ("245", b"10\x1fa" + title)])
    if format == "aleph":
        lines = (b"LDR   L " + leader.encode(), b"001   L 1", b"24510 L $$a" + title)
        return b"".join(b"000000001 " + line + b"\n" for line in lines)
    output = OUTPUT_FORMATS[format]
    data = output.write(record("001 1", "245 10 $aTITLE", leader=leader))
    return output.head + data.replace(b"TITLE", title) + output.tail


def title_of(parsed):
    return fields_of(parsed.record)[-1][1][4:]


def damaged(data):
    """The bytes with one put in, changed or lost, at every place, where that is not UTF-8."""
    for at in range(len(data) + 1):
        for byte in (b"", b"\x80", b"\xa0", b"\xc3", b"\xe2", b"\xe8", b"\xff"):
            for each in (data[:at] + byte + data[at:], data[:at] + byte + data[at + 1 :]):
                if "\ufffd" in each.decode(errors="replace"):
                    yield each


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("title", ["Café à la", "Łódź", "Мир", "中文", "It’s £5"])
def test_one_bad_byte_is_replaced_and_counted_wherever_it_is(format, title):
    for data in damaged(title.encode()):
        (parsed,) = read_bytes(saved(data, format))
        assert title_of(parsed).replace("\ufffd", "") == data.decode(errors="ignore")
        assert (parsed.repairs, parsed.notes) == ((REPLACED,), ())


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize(
    "data", [b"Caf\xc3", b"Montr\xc3al", b"Montr\xa9al", b"It\xe2\x80s", b"Be\xffes", b"a \xe4\xb8"]
)
def test_the_bad_byte_may_be_in_the_only_letter_that_is_not_ascii(format, data):
    (parsed,) = read_bytes(saved(data, format))
    assert title_of(parsed) == data.decode(errors="replace")
    assert parsed.repairs == (REPLACED,)


@pytest.mark.parametrize("encoding", [None, "utf-8", "marc-8", "cp1252", "cp1251"])
@pytest.mark.parametrize("title", ["Café", "Война", "中文書"])
def test_the_other_letters_show_the_set_whatever_is_claimed(encoding, title):
    data = saved(title.encode() + b" x\xff", leader=BOOK[:9] + " " + BOOK[10:])
    (parsed,) = read_bytes(data, encoding)
    assert title_of(parsed) == f"{title} x\ufffd" and REPLACED in parsed.repairs


def test_a_file_in_a_code_page_is_not_taken_for_damage_whatever_it_claims():
    data = b"".join(saved(title.encode("cp1250")) for title in ("Michał", "Příliš žluťoučký"))
    assert [type(each) for each in read_bytes(data)] == [Reject, Reject]
