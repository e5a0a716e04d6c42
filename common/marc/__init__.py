"""MARC records: the stored form, and the formats and character sets that files use.

`sources` splits files into raw records, through `containers` and the registry in `formats`.
`formats.read_record` parses and repairs each into the form that `stored` describes.
"""
