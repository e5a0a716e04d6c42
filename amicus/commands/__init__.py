"""The subcommands of `amicus`, grouped by job. `amicus.cli.SUBCOMMANDS` lists them.

A command's docstring is its `--help`. Slow imports are made inside the commands that need them.
"""
