"""Comparing query trees."""

from msgspec.structs import replace

from common.model.query import SetName, Term
from common.query import pqf


def tidy(query):
    """With each term's attributes in order, since their order means nothing."""
    if isinstance(query, Term):
        return Term(query.text, tuple(sorted(query.attributes, key=lambda each: each.type)))
    if isinstance(query, SetName):
        return query
    return replace(query, left=tidy(query.left), right=tidy(query.right))


def tree(text):
    return tidy(pqf.parse(text))
