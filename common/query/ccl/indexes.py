"""The index table: the names that a CCL query may use, and their Bib-1 attributes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache

from common.model.errors import UserError
from common.model.query import AttributeType
from common.model.retrieval import IndexDescription
from common.model.tables import read_table
from common.query.attributes import Attributes, parse_attributes

_DEFAULT = "ANY"
_YEAR, _DATE, _NUMBER = 4, 5, 109  # values of Bib-1's structure attribute
_DATE_USES = (30, 31, 32, 1011, 1012)


@dataclass(frozen=True)
class CclIndex:
    """An index name and its Bib-1 attributes. Others are inferred from the term, or left out.

    Names are also ordinary words, so `form` says where one is read as a name with no relation after
    it: a "label" at the start of an operand, a "code" also after another name, and any other only
    if it is typed in capitals.
    """

    name: str
    attributes: Attributes
    form: str = ""
    ordered: bool = False  # its values can be compared, so 1990-1999 is a range
    label: str = ""


@dataclass(frozen=True)
class CclIndexTable:
    """The index names that one server understands."""

    indexes: Mapping[str, CclIndex]  # by name, in capitals
    range_relation: bool = False  # the server has relation 104; otherwise a range is two terms

    def get(self, name: str) -> CclIndex | None:
        return self.indexes.get(name.upper())

    @property
    def default(self) -> CclIndex:
        """The index of terms that name none."""
        return self.indexes.get(_DEFAULT) or CclIndex(_DEFAULT, {})

    def with_catalogue(self, descriptions: Iterable[IndexDescription]) -> "CclIndexTable":
        """Add every index and limiter that an AMICUS catalogue describes, under its own name."""
        added = {
            index.name.upper(): CclIndex(
                index.name.upper(),
                {AttributeType.USE: index.name},
                ordered=_DATE in index.attributes.get(AttributeType.STRUCTURE, ()),
                label=index.label,
            )
            for index in descriptions
        }
        return CclIndexTable({**added, **self.indexes}, range_relation=True)

    def with_profile(
        self, profile: Mapping[str, str], *, exclusive: bool = False
    ) -> "CclIndexTable":
        """Apply a target's own rows, such as {"TW": "1=4 4=6"}; `exclusive` drops the rest.

        A value of 0 leaves that attribute to be inferred, and an empty row removes the name.
        Raises `UserError` for a malformed row.
        """
        indexes = {} if exclusive else dict(self.indexes)
        for name, row in profile.items():
            if row.strip():
                indexes[name.upper()] = self._index_from_row(name, row)
            else:
                indexes.pop(name.upper(), None)
        return replace(self, indexes=indexes)

    def _index_from_row(self, name: str, row: str) -> CclIndex:
        try:
            attributes = {kind: value for kind, value in parse_attributes(row).items() if value}
        except ValueError as error:
            raise UserError(f"CCL index {name}: {error}") from None
        base = self.get(name) or CclIndex(name.upper(), {}, "code" if len(name) == 2 else "label")
        ordered = (
            base.ordered
            or attributes.get(AttributeType.STRUCTURE) in (_YEAR, _DATE, _NUMBER)
            or attributes.get(AttributeType.USE) in _DATE_USES
        )
        return replace(base, attributes=attributes, ordered=ordered)


@cache
def bundled_indexes() -> CclIndexTable:
    """The default table. It has only Bib-1's own Use attributes, so it suits any server."""
    indexes = (
        CclIndex(
            row["name"],
            parse_attributes(row["attributes"]),
            row["form"],
            bool(row["ordered"]),
            row["label"],
        )
        for row in read_table(__package__, "indexes.csv")
    )
    return CclIndexTable({index.name: index for index in indexes})
