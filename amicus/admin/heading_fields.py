"""Replacing a heading in the fields of a `pymarc.Record`. It does no I/O."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from pymarc import Field, Record, Subfield

from common.marc.stored import Flavour, from_pymarc_field
from common.model.errors import UserError
from common.semantics.extraction import Extractor, FieldMapping
from common.semantics.text.analyser import Analyser

SUBDIVISION_CODES = "vxyz"
TITLE_CODE = "t"

_TYPED_CODE = re.compile(r"\$([a-z0-9])")
_UNIMARC_PERSON_TAGS = ("200", "600", "700", "701", "702")
_UNIMARC_NAME_CODES = "abf"  # surname, forenames and dates
_UNIMARC_NAME = re.compile(r"([^,(]+)(?:,\s*([^\d(]*[^\d(, ]))?(?:[, ]*\(?([^()]*\d[^()]*)\)?)?")
_NAME_AND_DATES = re.compile(r"(.*,)\s*([^,]*\d{3,4}[^,]*)")
_FINAL_PUNCTUATION = re.compile(r"[\s.,;:/=]+$")


def without_codes(heading: str) -> str:
    """A heading as the user typed it, less any subfield codes such as `$a`."""
    return _TYPED_CODE.sub(" ", heading) if heading.startswith("$") else heading


def suits_every_flavour(heading: str) -> bool:
    """Whether it has no subfield codes that mean one thing in MARC 21 and another in UNIMARC."""
    return not heading.startswith("$") or set(_TYPED_CODE.findall(heading)) <= set("abx")


@dataclass(frozen=True)
class HeadingReplacement:
    """Puts `new` in place of the heading `old`, in the fields that feed certain indexes.

    Subdivisions and titles after the heading stay, so "Eskimos -- Art" follows "Eskimos".
    """

    old: str  # normalised
    new: str  # as typed, with or without subfield codes
    indexes: Collection[str]
    analyser: Analyser

    def apply(self, record: Record, flavour: Flavour, extractor: Extractor) -> None:
        """Edit the record in place. Raises `UserError` if `new` needs subfield codes."""
        for field in record.fields:
            if positions := self._find_heading(field, extractor):
                old = [field.subfields[at] for at in positions]
                is_person = flavour != Flavour.MARC21 and field.tag in _UNIMARC_PERSON_TAGS
                _replace_subfields(field, positions, _new_subfields(self.new, old, is_person))

    def _find_heading(self, field: Field, extractor: Extractor) -> list[int]:
        """The positions of the subfields that make up the old heading, if the field has it."""
        tag, text = from_pymarc_field(field)
        for mapping in filter(self._is_target, extractor.mappings(tag, text)):
            for indexed in extractor.texts(mapping, text):
                positions = _subfield_positions(field, mapping, indexed.subfields)
                if count := self._heading_length([field.subfields[at] for at in positions]):
                    return positions[:count]
        return []

    def _is_target(self, mapping: FieldMapping) -> bool:
        """Whether it gives headings, other than see-references, to one of the indexes."""
        is_heading = bool(mapping.heading_kinds) and not mapping.selection.reference
        return is_heading and not mapping.indexes.isdisjoint(self.indexes)

    def _heading_length(self, subfields: Sequence[Subfield]) -> int:
        """How many subfields are the old heading, if a subdivision, title or nothing follows."""
        for count in range(1, len(subfields) + 1):
            if count == len(subfields) or subfields[count].code in TITLE_CODE + SUBDIVISION_CODES:
                text = " ".join(subfield.value for subfield in subfields[:count])
                if self.analyser.normalise(text) == self.old:
                    return count
        return 0


def _subfield_positions(field: Field, mapping: FieldMapping, values: Sequence[str]) -> list[int]:
    """Where each value that the mapping selected is among the field's subfields."""
    positions, remaining = [], enumerate(field.subfields)
    for selected in values:
        for at, (code, value) in remaining:
            if selected in (value, f"-- {value}") and mapping.selection.takes_subfield(code):
                positions.append(at)
                break
    return positions


def _replace_subfields(field: Field, positions: Sequence[int], new: Sequence[Subfield]) -> None:
    """Replace the subfields at these positions, and keep their final punctuation."""
    *leading, (code, value) = new
    punctuation = _FINAL_PUNCTUATION.search(field.subfields[positions[-1]].value)
    if punctuation and not (_FINAL_PUNCTUATION.search(value) or value.endswith(("-", ")"))):
        value += punctuation[0]
    for at in reversed(positions):
        del field.subfields[at]
    field.subfields[positions[0] : positions[0]] = [*leading, Subfield(code, value)]


def _new_subfields(new: str, old: Sequence[Subfield], is_unimarc_person: bool) -> list[Subfield]:
    """The new heading's subfields. If it has no codes, it is divided as the old heading was."""
    if new.startswith("$"):
        _, *parts = _TYPED_CODE.split(new)
        typed = zip(parts[::2], parts[1::2], strict=True)
        return [Subfield(code, value.strip()) for code, value in typed]
    main, *subdivisions = (part.strip() for part in new.split("--"))
    codes = [code for code, _ in old[1:] if code in SUBDIVISION_CODES] + ["x"] * len(subdivisions)
    return [*_main_subfields(main, old, is_unimarc_person), *map(Subfield, codes, subdivisions)]


def _main_subfields(main: str, old: Sequence[Subfield], is_unimarc_person: bool) -> list[Subfield]:
    """Divide the part of a heading before its subdivisions."""
    codes = [code for code, _ in old if code not in SUBDIVISION_CODES] or [old[0].code]
    if is_unimarc_person and (name := _unimarc_name(main, codes)):
        return name
    if len(codes) > (2 if "d" in codes else 1):
        example = "".join(f"${code}{value}" for code, value in old)
        raise UserError(f"the heading has several subfields; write the new one as in '{example}'")
    if codes[-1] == "d" and (dated := _NAME_AND_DATES.fullmatch(main)):
        return [Subfield(codes[0], dated[1]), Subfield("d", dated[2])]
    return [Subfield(codes[0], main)]


def _unimarc_name(name: str, old_codes: Sequence[str]) -> list[Subfield]:
    """Surname, forenames and dates in a subfield each, if the old name was divided so."""
    is_divided = len(old_codes) > 1 and set(old_codes) <= set(_UNIMARC_NAME_CODES)
    if not (is_divided and (match := _UNIMARC_NAME.fullmatch(name))):
        return []
    parts = zip(_UNIMARC_NAME_CODES, match.groups(), strict=True)
    return [Subfield(code, part.strip()) for code, part in parts if part]
