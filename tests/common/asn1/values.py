"""Random values of any declared type, and the same values as pyasn1's objects."""

from hypothesis import strategies as st
from pyasn1.type import char, univ, useful

from common.asn1.ber import CONSTRUCTED, read_header

ELEMENTS = [b"\x02\x01\x07", b"\x30\x03\x04\x01a", b"\x9f\x81\x48\x00"]
OIDS = st.builds(
    lambda root, arcs: ".".join(map(str, (*root, *arcs))),
    st.sampled_from([(0, 9), (1, 2), (2, 999)]),
    st.lists(st.integers(0, 2**32), max_size=4),
)
INTEGERS = st.integers(-3, 30) | st.integers(-(2**63) + 1, 2**63 - 1)
STRINGS = st.binary(max_size=12) | st.sampled_from([127, 128, 256, 700]).map(lambda n: b"x" * n)


def values(declared):
    return st.composite(lambda draw: _draw(draw, declared, 0))()


def _draw(draw, declared, depth):
    shallow = depth < 12
    if isinstance(declared, univ.Choice):
        members = declared.componentType.namedTypes
        member = draw(st.sampled_from(members)) if shallow else members[0]
        return member.name, _draw(draw, member.asn1Object, depth + 1)
    if isinstance(declared, univ.Sequence):
        return {
            member.name: _draw(draw, member.asn1Object, depth + 1)
            for member in declared.componentType.namedTypes
            if not member.isOptional or (shallow and draw(st.booleans()))
        }
    if isinstance(declared, univ.SequenceOf):
        count = draw(st.integers(0, 2)) if shallow else 0
        return [_draw(draw, declared.componentType, depth + 1) for _ in range(count)]
    return draw(next(strategy for kind, strategy in _SIMPLE if isinstance(declared, kind)))


_SIMPLE = [
    (univ.Any, st.sampled_from(ELEMENTS)),
    (univ.Null, st.none()),
    (univ.Boolean, st.booleans()),
    (univ.Integer, INTEGERS),
    (univ.ObjectIdentifier, OIDS),
    (univ.BitString, st.integers(1, 2**40)),
    (useful.GeneralizedTime, st.just(b"20260102030405Z")),
    (char.VisibleString, st.sampled_from([b"", b"ada/secret"])),
    (univ.OctetString, STRINGS),
]


def to_pyasn1(declared, value):
    if isinstance(declared, univ.Choice | univ.Sequence):
        built = declared.clone().clear()
        for name, inner in [value] if isinstance(value, tuple) else value.items():
            built[name] = to_pyasn1(declared.componentType[name].asn1Object, inner)
        for name in (
            () if isinstance(value, tuple) else set(declared.componentType.keys()) - set(value)
        ):
            if isinstance(built[name], univ.Sequence):
                built[name].reset()  # or pyasn1 takes one with no required field to be present
        return built
    if isinstance(declared, univ.SequenceOf):
        built = declared.clone().clear()
        built.extend(to_pyasn1(declared.componentType, each) for each in value)
        return built
    if isinstance(declared, univ.BitString):
        return declared.clone(binValue=f"{value:b}"[::-1])
    return declared.clone(b"" if value is None else value)


def from_pyasn1(built):
    if isinstance(built, univ.Choice):
        return built.getName(), from_pyasn1(built.getComponent())
    if isinstance(built, univ.Sequence):
        parts = ((name, built.getComponentByName(name, None, instantiate=False)) for name in built)
        return {name: from_pyasn1(part) for name, part in parts if part is not None}
    if isinstance(built, univ.SequenceOf):
        return [from_pyasn1(each) for each in built]
    if isinstance(built, univ.Null):
        return None
    if isinstance(built, univ.BitString):
        return sum(bit << at for at, bit in enumerate(built))
    if isinstance(built, univ.ObjectIdentifier):
        return str(built)
    return int(built) if isinstance(built, univ.Integer) else built.asOctets()


def with_long_lengths(data):
    """The same encoding with indefinite lengths, and primitives' lengths in the long form."""
    parts, at = [], 0
    while at < len(data):
        tag, size, start = read_header(data, at)
        head, contents = tag.to_bytes((tag.bit_length() + 7) // 8), data[start : start + size]
        if data[at : start + size] in ELEMENTS:  # perhaps an ANY, whose value is its bytes
            parts.append(data[at : start + size])
        elif data[at] & CONSTRUCTED:
            parts.append(head + b"\x80" + with_long_lengths(contents) + b"\0\0")
        else:
            parts.append(head + b"\x84" + size.to_bytes(4) + contents)
        at = start + size
    return b"".join(parts)
