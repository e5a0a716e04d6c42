"""The indexes derived from the items: their versions, analysis and SQL tables."""
