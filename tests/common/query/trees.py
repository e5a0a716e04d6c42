"""Comparing query trees."""

from msgspec.structs import replace

from common.model.query import SetName, Term
from common.query import pqf


def sort_attributes(query):
    """With each term's attributes in order, since their order means nothing."""
    if isinstance(query, Term):
        return Term(
            query.text, tuple(sorted(query.attributes, key=lambda attribute: attribute.type))
        )
    if isinstance(query, SetName):
        return query
    return replace(query, left=sort_attributes(query.left), right=sort_attributes(query.right))


def tree(text):
    return sort_attributes(pqf.parse(text))
