"""Changing the catalogue: its one writer, change sets, and the journal that publishes them."""
