"""Which form of record a request asks for."""

from common.retrieval.diagnostics import Condition, Refusal
from common.retrieval.model import RecordForm
from common.z3950.codec import Chosen, Fields
from common.z3950.negotiation import Negotiated
from common.z3950.target.association import Association
from common.z3950.text import read_text

MOST_SYNTAXES = 16


def simple_form(negotiated: Negotiated, syntax: str | None, names: Chosen | None) -> RecordForm:
    element_set = None
    if names is not None:
        kind, name = names
        if kind == "databaseSpecific":
            different = {each["esn"] for each in name}
            if len(different) > 1:
                raise Refusal(Condition.ONLY_A_SINGLE_ELEMENT_SET_NAME_SUPPORTED)
            name = different.pop() if different else b""
        element_set = read_text(name, negotiated.charset) or None
    return RecordForm(syntax, element_set, None, negotiated.record_charset, negotiated.language)


def present_forms(association: Association, request: Fields) -> list[RecordForm]:
    """The forms that would satisfy a Present, the best first."""
    preferred = request.get("preferredRecordSyntax")
    kind, composition = request.get("recordComposition", ("simple", None))
    if kind == "simple":
        return [simple_form(association.negotiated, preferred, composition)]
    syntaxes = composition.get("recordSyntax", [])[:MOST_SYNTAXES] or [preferred]
    if composition["selectAlternativeSyntax"]:
        syntaxes.append(None)
    element_set, schema = _specified(association, composition)
    _, charset, language = association.negotiated
    return [RecordForm(syntax, element_set, schema, charset, language) for syntax in syntaxes]


def _specified(association: Association, composition: Fields) -> tuple[str | None, str | None]:
    specifications = [each["spec"] for each in composition.get("dbSpecific", ())]
    if "generic" in composition or not specifications:
        specifications.append(composition.get("generic", {}))
    if any(each != specifications[0] for each in specifications):
        raise Refusal(Condition.COMP_SPEC_NOT_SUPPORTED, "it differs between databases")
    kind, name = specifications[0].get("elementSpec", ("elementSetName", b""))
    if kind != "elementSetName":
        raise Refusal(Condition.COMP_SPEC_NOT_SUPPORTED, "an external element specification")
    kind, schema = specifications[0].get("schema", ("oid", None))
    return association.text(name) or None, schema if kind == "oid" else association.text(schema)
