"""Character sets: MARC-8, ISO 5426, and detecting from the bytes which one a record is in."""
