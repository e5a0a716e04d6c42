"""The tables that say what goes where in each syntax."""

from common.model.tables import read_table


def load_table(name: str) -> list[dict[str, str]]:
    """The rows of this directory's NAME.csv."""
    return read_table(__name__, f"{name}.csv")
