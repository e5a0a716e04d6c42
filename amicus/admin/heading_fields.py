"""Changing a heading in the fields that carry it. No I/O."""

import re
from collections.abc import Collection, Sequence

from common.marc.stored import SUBFIELD, Flavour, subfields_of
from common.model.errors import UserError
from common.semantics.extraction import Extractor, FieldMapping
from common.semantics.text.analyser import Analyser

Subfield = tuple[str, str]

_WRITTEN_CODE = re.compile(r"\$([a-z0-9])")
_UNIMARC_PERSONS = ("200", "600", "700", "701", "702")
_NAME_AND_DATES = re.compile(r"([^,(]+)(?:,\s*([^\d(]*[^\d(, ]))?(?:[, ]*\(?([^()]*\d[^()]*)\)?)?")
_ENDING = re.compile(r"[\s.,;:/=]*$")


def plain(heading: str) -> str:
    """A heading without its subfield codes."""
    return _WRITTEN_CODE.sub(" ", heading) if heading.startswith("$") else heading


def suits_every_flavour(heading: str) -> bool:
    """Whether it has no subfield codes that mean one thing in MARC 21 and another in UNIMARC."""
    return not heading.startswith("$") or set(_WRITTEN_CODE.findall(heading)) <= set("abx")


def renamed(
    tag: str,
    text: str,
    flavour: Flavour,
    extractor: Extractor,
    indexes: Collection[str],
    old: str,
    new: str,
    analyser: Analyser,
) -> str:
    """The field with `new` in place of the subfields that spell `old`, a normalised heading.

    Subdivisions after them stay, so "Eskimos -- Art" follows "Eskimos".
    """
    subfields = subfields_of(text)
    for feed in extractor.mappings(tag, text):
        if (
            feed.heading_kinds
            and not feed.selection.reference
            and not feed.indexes.isdisjoint(indexes)
        ):
            for form in extractor.texts(feed, text):
                places = _places(feed, form.subfields, subfields)
                if count := _spelling(old, [subfields[at] for at in places], analyser):
                    is_inverted = flavour != Flavour.MARC21 and tag in _UNIMARC_PERSONS
                    parsed = _parsed(new, [subfields[at] for at in places[:count]], is_inverted)
                    return text[:2] + _replaced(subfields, places[:count], parsed)
    return text


def _places(feed: FieldMapping, parts: Sequence[str], subfields: Sequence[Subfield]) -> list[int]:
    """Where each part of a heading stands in its field."""
    places, remaining = [], iter(enumerate(subfields))
    for part in parts:
        for at, (code, value) in remaining:
            if part in (value, f"-- {value}") and feed.selection.takes_subfield(code):
                places.append(at)
                break
    return places


def _spelling(old: str, subfields: Sequence[Subfield], analyser: Analyser) -> int:
    """How many subfields spell the heading, if only subdivisions or a title follow them."""
    for count in range(1, len(subfields) + 1):
        ends_here = count == len(subfields) or subfields[count][0] in "tvxyz"
        if ends_here and analyser.normal(" ".join(value for _, value in subfields[:count])) == old:
            return count
    return 0


def _replaced(subfields: Sequence[Subfield], places: Sequence[int], new: list[Subfield]) -> str:
    *others, (code, value) = new
    if not _ENDING.search(value)[0] and not value.endswith(("-", ")")):  # type: ignore[index]
        value += _ENDING.search(subfields[places[-1]][1])[0]  # type: ignore[index]
    kept = [each for at, each in enumerate(subfields) if at > places[0] and at not in places]
    result = [*subfields[: places[0]], *others, (code, value), *kept]
    return "".join(f"{SUBFIELD}{code}{value}" for code, value in result)


def _parsed(new: str, old: Sequence[Subfield], is_inverted: bool) -> list[Subfield]:
    """Without codes, the new heading is divided as the old one was, where that can be told."""
    if new.startswith("$"):
        _, *pairs = _WRITTEN_CODE.split(new)
        return [(code, value.strip()) for code, value in zip(pairs[::2], pairs[1::2], strict=True)]
    codes = [code for code, _ in old]
    first, *subdivisions = (part.strip() for part in new.split("--"))
    following = [code for code in codes[1:] if code in "vxyz"] + ["x"] * len(subdivisions)
    main = [code for code in codes if code not in "vxyz"] or codes[:1]
    # UNIMARC gives a person's surname, forenames and dates a subfield each.
    if (
        is_inverted
        and main[1:]
        and set(main) <= set("abf")
        and (name := _NAME_AND_DATES.fullmatch(first))
    ):
        head = [
            (code, part.strip()) for code, part in zip("abf", name.groups(), strict=True) if part
        ]
        return head + list(zip(following, subdivisions, strict=False))
    if main[-1] == "d" and (dated := re.fullmatch(r"(.*,)\s*([^,]*\d{3,4}[^,]*)", first)):
        head = [(main[0], dated[1]), ("d", dated[2])]
    else:
        head = [(main[0], first)]
    if len(main) > 1 + ("d" in main):
        written = "".join(f"${code}{value}" for code, value in old)
        raise UserError(f"the heading has several subfields; write the new one as in '{written}'")
    return head + list(zip(following, subdivisions, strict=False))
