"""Text normalisation, which is the same for indexed records and for search terms."""

# Increase this whenever the same text would be indexed differently. Catalogues then need a reindex.
ANALYSER_VERSION = 1
