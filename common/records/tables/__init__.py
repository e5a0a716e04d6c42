"""The tables that say what goes where in each syntax."""

from common.model import tables


def load_table(name: str) -> list[dict[str, str]]:
    return tables.read_table(__name__, f"{name}.csv")
