"""The Python API: a blocking Z39.50 origin, which `amicus search` and `amicus shell` also use.

`connection` is the public face of a `session`, which hands out `results` and runs `operations` on
a `link` to the server. Nothing here writes to a terminal.
"""
