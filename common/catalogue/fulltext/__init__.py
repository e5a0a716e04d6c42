"""The full-text index: an interface, with Whoosh, Tantivy and PostgreSQL engines behind it."""
