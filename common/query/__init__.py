"""The parsers of PQF, CQL and CCL, which all give the same query tree."""
