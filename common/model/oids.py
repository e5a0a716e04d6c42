"""The object identifiers that code refers to by name."""

from enum import StrEnum

Z3950 = "1.2.840.10003"
BIB1 = f"{Z3950}.3.1"
EXP1 = f"{Z3950}.3.2"
BIB1_DIAGNOSTICS = f"{Z3950}.4.1"


class Syntax(StrEnum):
    """The object identifiers of the record syntaxes."""

    UNIMARC = f"{Z3950}.5.1"
    MARC21 = f"{Z3950}.5.10"
    CANMARC = f"{Z3950}.5.17"
    EXPLAIN = f"{Z3950}.5.100"
    SUTRS = f"{Z3950}.5.101"
    OPAC = f"{Z3950}.5.102"
    GRS1 = f"{Z3950}.5.105"
    XML = f"{Z3950}.5.109.10"
    APPLICATION_XML = f"{Z3950}.5.109.11"
    JSON = f"{Z3950}.5.1000.81.3"
