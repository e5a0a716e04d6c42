"""The settings of `amicus.toml`: their declarations, parsing and commented template."""
