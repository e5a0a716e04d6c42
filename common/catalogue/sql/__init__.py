"""The SQL schema, connections and migrations, alike on SQLite and PostgreSQL."""
