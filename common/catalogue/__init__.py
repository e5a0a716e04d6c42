"""The catalogue in SQL: records, the indexes derived from them, and result sets.

An item is one version of one record in one database, and never changes. A change adds a new item
and retires the old one. Each database has a bitmap of its member items, and every search is
intersected with it, so a change appears atomically, in SQL and the full text alike, when that
bitmap is written. Each such change increases the catalogue's generation.

The layers, highest first, are `write`, the reading modules here, `index`, `fulltext` and `sql`.
"""
