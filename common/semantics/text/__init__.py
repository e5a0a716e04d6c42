"""The one normalisation of text, for what is stored and for what is asked."""

# Raised whenever the same text would be indexed differently, so that a reindex is asked for.
ANALYSER_VERSION = 1
