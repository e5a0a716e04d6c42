"""Keeping the catalogue: loading, exporting, checking, renaming headings and backing up."""
