"""Catalogue administration: loading, exporting, checking, heading changes and backups."""
