"""The testbed's CSV tables. A line that starts with # is a comment."""

from common.model import tables


def rows(name: str) -> list[dict[str, str]]:
    return tables.read_table(__name__, name)


def numbers(cell: str) -> frozenset[int]:
    """The record numbers that a cell lists."""
    return frozenset(map(int, cell.split()))
