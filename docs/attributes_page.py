"""docs/attributes.md, from the bundled tables.

`python -m docs.attributes_page > docs/attributes.md` renews the page.
"""

from collections.abc import Iterable, Iterator

from common.marc.stored import Flavour
from common.model.diagnostics import Condition, Diagnostic
from common.model.oids import Syntax
from common.model.retrieval import RecordType
from common.records.forms import ELEMENT_SETS, SCHEMAS
from common.semantics.indexes import UNSUPPORTED_CONDITIONS, IndexType
from common.semantics.resolution import Semantics, index_rows
from common.semantics.tables import bundled_semantics

HEAD = """\
# Attributes and diagnostics

<!-- Made by `make docs` from the tables in common/semantics. Edit those, not this page. -->

This is what the bundled tables offer. [Searching](searching.md) explains the searches, and
[Semantics](semantics.md) how to change the tables. `amicus semantics list` shows those in force.

An index is asked for by its Use attribute or by its name: `@attr 1=4` or `@attr 1=title`.
*From* gives its MARC 21 fields and the indexes that it includes."""
COMBINATIONS = """\
The first row that has the index's type and every given value is taken. An absent relation is 3 and
an absent truncation is 100. Any other absent attribute takes the row's first value."""
LIMITERS = """\
These are read from each record, so they only narrow another search, unless the account has the
privilege `unindexed`. A blank is written `#`."""


def attributes_page(semantics: Semantics) -> str:
    parts = [HEAD]
    for kind in RecordType:
        rows = index_rows(semantics, kind, limiters=False)
        parts += [f"## {kind.capitalize()} indexes", _table("Index,Use,Type,Label,From", rows)]
    columns = ",".join(
        f"{kind.name.capitalize()} ({kind.value})" for kind in UNSUPPORTED_CONDITIONS
    )
    parts += ["## Attribute combinations", COMBINATIONS]
    parts += [_table(f"Types,{columns},Match", _combinations(semantics))]
    parts += ["## Unindexed limiters", LIMITERS]
    for kind in RecordType:
        limiters = _table("Index,Use,Position,Only when", _limiters(semantics, kind))
        parts += [f"### {kind.capitalize()}", limiters]
    parts += ["## Record syntaxes", _table("Syntax,OID", ((it.name, it.value) for it in Syntax))]
    parts += [f"The element sets are {', '.join(ELEMENT_SETS)}, and with XML these schemas' names:"]
    parts += [_table("Schema,Title,URI", ((it.name, it.title, it.uri) for it in SCHEMAS))]
    conditions = ((str(each.value), Diagnostic(each).message) for each in Condition)
    parts += ["## Bib-1 diagnostics", _table("Condition,Meaning", conditions)]
    return "\n\n".join(parts) + "\n"


def _combinations(semantics: Semantics) -> Iterator[Iterable[str]]:
    for search in semantics.searches:
        values = (" ".join(map(str, search.values[kind])) for kind in UNSUPPORTED_CONDITIONS)
        yield " ".join(each for each in IndexType if each in search.types), *values, search.match


def _limiters(semantics: Semantics, record_type: RecordType) -> Iterator[Iterable[str]]:
    for rule in semantics.rules[record_type, Flavour.MARC21]:
        index, selection = semantics.indexes[record_type][rule.indexes[0]], rule.selection
        if index.type == IndexType.CODED:
            position = f"{' '.join(sorted(rule.tags))}/{selection.subfields}"
            tests = (f"{it.place} is {' or '.join(sorted(it.values))}" for it in selection.tests)
            yield index.name, " ".join(map(str, index.uses)), position, "; ".join(tests)


def _table(columns: str, rows: Iterable[Iterable[str]]) -> str:
    header = columns.split(",")
    lines = (header, ["---"] * len(header), *rows)
    # On GitHub, two dollar signs in one cell would make mathematics of what is between them.
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines).replace("$", r"\$")


if __name__ == "__main__":
    print(attributes_page(bundled_semantics()), end="")
