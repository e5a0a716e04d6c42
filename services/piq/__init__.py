"""PIQ (Process IR Query): runs one sub-query at a time against the catalogue.

`handler` takes each job and gives it a `SearchContext`. Sets of items are bitmaps of their numbers.

    module      takes                         returns
    evaluation  an expression                 its items, from the next four modules
    words       a term, and candidate items   items, from the full text
    headings    terms                         items, from the SQL headings
    limiters    a term                        items, from stored bitmaps or from the records
    proximity   two operands, and candidates  items, from the full text and then the records
    terms       a term                        the patterns that those four look up; it has no I/O
    sorting     items and sort keys           the items, in order
    ranking     items and terms               the items, most relevant first
    scanning    a start term                  an index's neighbouring terms, with their counts
    facets      items and index names         each index's commonest values among them
    piggyback   hits                          their first records, if they need no building
"""
