"""Reading the CSV tables that are bundled with a package."""

import csv
from importlib.resources import files


def read_table(package: str, name: str) -> list[dict[str, str]]:
    """A table's rows, by column name. Lines that start with # are comments."""
    lines = (files(package) / name).read_text("utf-8").splitlines()
    return list(csv.DictReader((line for line in lines if line[:1] != "#"), restval=""))
