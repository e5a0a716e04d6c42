"""Fuzz the query languages: `python -m bench.fuzz.queries -max_total_time=60`.

Any text gives a tree that survives a round trip through PQF, or an error that points into the text.
"""

import sys
from collections.abc import Callable
from contextlib import suppress

WORDS = (
    *("@and", "@or", "@attr", "@attrset", "@set", "@prox 0 1 1 2 k 2", "@term", "1=4", "bib-1"),
    *("and", "or", "not", "prox", "sortBy", "dc.title", "cql.resultSetId", "any", "exact"),
    *("/distance<3", "/unit=word", "/stem", "/regexp", "/descending", "title,,0", "cat", "1990"),
    *("find", "scan", "TW", "su", "DA", "near", "within", "w2", "s1", "set", "to", "ge"),
    *' ()=<>/"“”{}\\*?#^,-.!%²\n\x00',
)


def check(text: str) -> None:
    """Assert that every parser gives a tree that round-trips, or an error that points into text."""
    from common.model.query import Query
    from common.query import ccl, cql, pqf
    from common.query.syntax import QueryParseError

    def ccl_command(text: str) -> Query:
        command = ccl.parse_command(text)
        return command.query if isinstance(command, ccl.FindCommand) else command.start

    parsers: tuple[Callable[[str], Query], ...] = (
        pqf.parse,
        lambda text: cql.parse(text).query,
        cql.parse_scan,
        ccl_command,
    )
    for parse in parsers:
        try:
            printed = pqf.unparse(parse(text))
        except QueryParseError as error:
            assert 0 <= error.position <= len(text)
            assert error.pointer().count("\n") == 1
        else:
            assert pqf.unparse(pqf.parse(printed)) == printed
    with suppress(QueryParseError):
        cql.parse_sort_keys(text)


def check_bytes(data: bytes) -> None:
    """As text, and as a choice of words, which gets further into the grammars."""
    check(data.decode(errors="replace"))
    check("".join(WORDS[byte % 128 % len(WORDS)] + " " * (byte < 128) for byte in data[:100]))


def main() -> None:
    import atheris

    with atheris.instrument_imports(include=["common.query"]):
        check("")
    atheris.Setup(sys.argv, check_bytes)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
