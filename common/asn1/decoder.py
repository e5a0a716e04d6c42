"""BER decoding, by automata that are derived from a pyasn1 declaration.

The contents of each constructed type become a small automaton. A state maps each tag that may come
next to a transition, which says how to read that element, where its value goes, and the state after
it. One loop, `_Decoder.read_contents`, runs every automaton.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

from pyasn1.type import univ

from common.asn1.ber import (
    CONSTRUCTED,
    INDEFINITE,
    BerError,
    BerLimitError,
    ElementScanner,
    identifier,
    primitive_of,
    read_header,
    tags_of,
)
from common.asn1.notation import BITS, OCTETS, Extensible, Type

_OVERRUN = "an element is longer than the one that holds it"

# Two keys of a state that are not tags.
_OTHER = -1  # the transition for any tag that has none of its own, whose value is the whole element
_END = -2  # present if the contents may end in this state

# How to read one element: the names of the CHOICE alternatives that its tag selects (innermost
# first), then either a primitive type's reader or a constructed type's automaton.
_Rule = tuple[tuple[str, ...], Callable[[bytes], Any] | None, "Automaton | None"]
# Transitions by tag. Each is a field's name (None outside a SEQUENCE), the three parts of a rule,
# and the next state.
_State = dict[int, Any]


class Automaton:
    """How to read the contents of one constructed type.

    Their values are collected in a copy of `empty`, which `finish` turns into the type's value.
    """

    __slots__ = ("empty", "finish", "start")

    def __init__(self, empty: Any, finish: Callable[[Any], Any] | None = None) -> None:
        self.start: _State = {}
        self.empty = empty
        self.finish = finish


def decode(automaton: Automaton, data: bytes, max_depth: int, max_elements: int) -> Any:
    """The one value that `data` holds. Raises `BerError`."""
    decoder = _Decoder(data, max_elements)
    try:
        return decoder.read_contents(automaton, 0, len(data), False, max_depth)[0]
    except IndexError:
        raise BerError("the encoding is cut short") from None
    except RecursionError:
        raise BerLimitError("BER elements are nested too deeply") from None


class _Decoder:
    __slots__ = ("data", "elements_left")

    def __init__(self, data: bytes, max_elements: int) -> None:
        self.data = data
        self.elements_left = max_elements

    def read_contents(
        self, automaton: Automaton, at: int, end: int, indefinite: bool, depth_left: int
    ) -> tuple[Any, int]:
        """The value of a constructed element's contents, and the offset after them.

        They stop at `end` or, if their length is `indefinite`, at end-of-contents octets before it.
        """
        if depth_left < 0:
            raise BerLimitError("BER elements are nested too deeply")
        data, state, values = self.data, automaton.start, automaton.empty.copy()
        while at < end:
            # A tag of one or two octets with a short length is read in place, to save a call.
            start, tag, size = at, data[at], data[at + 1]
            at += 2
            if tag & 31 == 31:
                tag, size = tag << 8 | size, size & 128 | data[at]
                at += 1
            if size > 127:  # the tag or the length goes on
                tag, size, at, stop = self._read_long_header(start, end)
            elif (stop := at + size) > end:
                raise BerError(_OVERRUN)

            transition = state.get(tag)
            if transition is None:
                if (tag, size, indefinite) == (0, 0, True):  # the end-of-contents octets
                    indefinite = False
                    break
                transition = _other_transition(state, tag, start)
                at, stop = start, self._end_of_element(start, end, depth_left)
            self.elements_left -= 1
            if self.elements_left < 0:
                raise BerLimitError("too many BER elements")

            name, alternatives, read_primitive, inner, state = transition
            if inner is None:
                value, at = read_primitive(data[at:stop]), stop
            else:
                value, at = self.read_contents(inner, at, stop, size == INDEFINITE, depth_left - 1)
            for alternative in alternatives:
                value = (alternative, value)
            if name is None:
                values.append(value)
            else:
                values[name] = value
        if indefinite or _END not in state:
            raise BerError(f"a required element is missing at byte {at}")
        return (values if automaton.finish is None else automaton.finish(values)), at

    def _read_long_header(self, start: int, end: int) -> tuple[int, int, int, int]:
        """The tag, the length, and the offsets between which the contents lie."""
        tag, size, at = read_header(self.data, start)
        stop = end if size == INDEFINITE else at + size
        if not at <= stop <= end:
            raise BerError(_OVERRUN)
        return tag, size, at, stop

    def _end_of_element(self, start: int, end: int, depth_left: int) -> int:
        """The offset after an element of unknown type."""
        scanner = ElementScanner(start, depth_left, self.elements_left)
        if not scanner.reaches_end(self.data) or scanner.at > end:
            raise BerError(_OVERRUN)
        self.elements_left = scanner.elements_left + 1  # the caller counts the element itself
        return scanner.at


def _other_transition(state: _State, tag: int, at: int) -> Any:
    """The transition for a tag that the state does not name. Only ANY and `Extensible` have one."""
    if tag == 0 or _OTHER not in state:
        raise BerError(f"unexpected tag {tag:#x} at byte {at}")
    return state[_OTHER]


def derive_automaton(declared: Type) -> Automaton:
    """The automaton for bytes that hold exactly one value of this type."""
    return _exactly_one(_rules(declared, {}))


def _rules(declared: Type, derived: dict[int, Automaton]) -> dict[int, _Rule]:
    """A rule for each tag that a value of this type may begin with.

    `derived` has the automata made so far, by the id of their type, which may contain itself.
    """
    own_tag, explicit_tags = tags_of(declared)
    rules: dict[int, _Rule] = {}
    if isinstance(declared, univ.Choice):
        for member in declared.componentType.namedTypes:
            for tag, (alternatives, read, inner) in _rules(member.asn1Object, derived).items():
                rules[tag] = ((*alternatives, member.name), read, inner)
    elif isinstance(declared, univ.Any):
        rules[_OTHER] = ((), bytes, None)
    elif isinstance(declared, univ.Sequence | univ.SequenceOf):
        rules[_tag_key(own_tag, constructed=True)] = ((), None, _constructed(declared, derived))
    else:
        rules[_tag_key(own_tag, constructed=False)] = ((), primitive_of(declared).read, None)
        is_string = isinstance(declared, univ.OctetString | univ.BitString)
        if is_string and not isinstance(declared, univ.Null):  # pyasn1's NULL is an OctetString
            rules[_tag_key(own_tag, constructed=True)] = ((), None, _segmented(declared))
    for explicit_tag in explicit_tags:
        rules = {int.from_bytes(explicit_tag): ((), None, _exactly_one(rules))}
    return rules


def _tag_key(tag: Any, constructed: bool) -> int:
    """A pyasn1 tag as `read_header` returns it."""
    return int.from_bytes(identifier(tag, constructed))


def _transitions(name: str | None, rules: dict[int, _Rule], following: _State) -> _State:
    return {tag: (name, *rule, following) for tag, rule in rules.items()}


def _exactly_one(rules: dict[int, _Rule]) -> Automaton:
    automaton = Automaton([], itemgetter(0))
    automaton.start = _transitions(None, rules, {_END: None})
    return automaton


def _any_number(automaton: Automaton, rules: dict[int, _Rule]) -> Automaton:
    automaton.start.update({_END: None} | _transitions(None, rules, automaton.start))
    return automaton


def _constructed(declared: Type, derived: dict[int, Automaton]) -> Automaton:
    """The automaton of a SEQUENCE or a SEQUENCE OF."""
    if id(declared) in derived:
        return derived[id(declared)]
    if isinstance(declared, univ.SequenceOf):
        automaton = derived[id(declared)] = Automaton([])
        return _any_number(automaton, _rules(declared.componentType, derived))
    automaton = derived[id(declared)] = Automaton({})
    states: list[_State] = [{_END: None}]  # the state before each member, and that after the last
    for member in reversed(declared.componentType.namedTypes):
        transitions = _transitions(member.name, _rules(member.asn1Object, derived), states[0])
        states.insert(0, states[0] | transitions if member.isOptional else transitions)
    if isinstance(declared, Extensible):
        _allow_unknown_elements(states)
    automaton.start = states[0]
    return automaton


def _allow_unknown_elements(states: list[_State]) -> None:
    """Let every state pass over an undeclared tag. A declared one out of order stays an error."""
    declared_tags = {tag for state in states for tag in state if tag != _END}
    for state in states:
        state[_OTHER] = ("unknown", (), bytes, None, state)
        for tag in declared_tags - state.keys():
            state[tag] = ("misplaced", (), _reject_misplaced, None, state)


def _reject_misplaced(_: bytes) -> None:
    raise BerError("a field is repeated or out of order")


def _segmented(declared: Type) -> Automaton:
    """The automaton of a string sent in segments, which may themselves be segmented."""
    is_bits = isinstance(declared, univ.BitString)
    join = _join_bits if is_bits else b"".join
    read = primitive_of(declared).read
    nested = Automaton([], join)
    rules: dict[int, _Rule] = {}
    # X.690 tags the segments of text as OCTET STRING, but some encoders use the text's own type.
    for kind in (BITS if is_bits else OCTETS, type(declared)):
        rules[kind.tagSet[0].tagId] = ((), bytes, None)
        rules[kind.tagSet[0].tagId | CONSTRUCTED] = ((), None, nested)
    _any_number(nested, rules)
    return _any_number(Automaton([], lambda segments: read(join(segments))), rules)


def _join_bits(segments: list[bytes]) -> bytes:
    """Each segment starts with its count of unused bits, and only the last may have any."""
    return (segments[-1][:1] if segments else b"\0") + b"".join(part[1:] for part in segments)
