"""Queries written briefly, for the tests of the analyser, the planner and the state machine."""

from common.bus.requests import MirSearchRequest
from common.model.plan import StoredSet, TermMatch
from common.model.query import Attribute, Boolean, Term
from common.model.retrieval import RecordType, ResultSet, Scope
from common.query.pqf import parse
from common.runtime.settings.sections import LimitSettings
from common.semantics.tables import bundled_semantics
from services.mir.analyser import analyse
from services.mir.planner import plan

SCOPE = Scope(RecordType.BIBLIOGRAPHIC, ("Default",))
SETS = {
    "old": ResultSet(SCOPE, 3, 1, members=bytes([1, 2, 3])),
    "names": ResultSet(Scope(RecordType.AUTHORITY, ("Names",)), 0, 1),
}
ATTRIBUTES = {
    "f": (Attribute(1, 4),),  # full text
    "s": (Attribute(1, 21), Attribute(3, 1)),  # SQL
    "b": (Attribute(1, 31),),  # bitmap
    "u": (Attribute(1, 5001),),  # unindexed
}


def tree(text):
    """PQF in which a term's first letter gives its route."""

    def add_attributes(node):
        if isinstance(node, Boolean):
            return Boolean(node.operator, add_attributes(node.left), add_attributes(node.right))
        bare = isinstance(node, Term) and not node.attributes
        return Term(node.text, ATTRIBUTES[node.text[0]]) if bare else node

    return add_attributes(parse(text))


def analysed(query, limits=None, **options):
    query = tree(query) if isinstance(query, str) else query
    return analyse(
        MirSearchRequest(1, SCOPE, query, SETS, **options),
        bundled_semantics(),
        limits or LimitSettings(),
    )


def show(operand):
    if isinstance(operand, int):
        return f"#{operand}"
    if isinstance(operand, TermMatch | StoredSet):
        return operand.text if isinstance(operand, TermMatch) else "set"
    parts = [show(child) for child in operand.operands]
    return parts[0] if len(parts) == 1 else f"{operand.operator}({' '.join(parts)})"


def steps(query, optimise=True):
    expression = analysed(query, optimise=optimise).expression
    return [show(step) for step in plan(expression, optimise)]
