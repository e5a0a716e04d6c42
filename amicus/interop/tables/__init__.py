"""The testbed's knowledge. A line that starts with # is a comment."""

from importlib.resources import files

from common.model import tables


def content(name: str) -> bytes:
    return (files(__name__) / name).read_bytes()


def rows(name: str) -> list[dict[str, str]]:
    return tables.read_table(__name__, name)


def numbers(cell: str) -> frozenset[int]:
    return frozenset(map(int, cell.split()))
