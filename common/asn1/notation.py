"""Shorthand that lets a pyasn1 declaration read like the ASN.1 that it stands for."""

from typing import Any, NamedTuple

from pyasn1.type import char, namedtype, tag, univ, useful

Type = Any  # pyasn1 has no annotations

ANY = univ.Any()
BITS = univ.BitString()
BOOLEAN = univ.Boolean()
INTEGER = univ.Integer()
NULL = univ.Null()
OCTETS = univ.OctetString()
OID = univ.ObjectIdentifier()
STRING = char.GeneralString()  # the standard's InternationalString
TIME = useful.GeneralizedTime()
VISIBLE = char.VisibleString()


class Extensible(univ.Sequence):  # type: ignore[misc]
    """A SEQUENCE whose unknown elements are ignored."""


class _Optional(NamedTuple):
    type: Type


def implicit(number: int, base: Type) -> Type:
    """`[number] IMPLICIT base`."""
    return base.subtype(implicitTag=tag.Tag(tag.tagClassContext, tag.tagFormatSimple, number))


def explicit(number: int, base: Type) -> Type:
    """`[number] EXPLICIT base`."""
    return base.subtype(explicitTag=tag.Tag(tag.tagClassContext, tag.tagFormatConstructed, number))


def optional(base: Type, number: int | None = None) -> _Optional:
    """An OPTIONAL field; with a number, `[number] IMPLICIT base OPTIONAL`."""
    return _Optional(base if number is None else implicit(number, base))


def fields(**members: Type) -> Type:
    """The components of a SEQUENCE or a CHOICE, in order."""
    return namedtype.NamedTypes(
        *(
            namedtype.OptionalNamedType(name, member.type)
            if isinstance(member, _Optional)
            else namedtype.NamedType(name, member)
            for name, member in members.items()
        )
    )


def sequence(**members: Type) -> Type:
    return univ.Sequence(componentType=fields(**members))


def extensible(**members: Type) -> Type:
    return Extensible(componentType=fields(**members))


def choice(**members: Type) -> Type:
    return univ.Choice(componentType=fields(**members))


def sequence_of(member: Type) -> Type:
    return univ.SequenceOf(componentType=member)


def complete(placeholder: Type, components: Type) -> None:
    """Fill in a type that was declared empty because it contains itself."""
    placeholder.__init__(componentType=components, tagSet=placeholder.tagSet)


EXTERNAL = sequence(
    directReference=optional(OID),
    indirectReference=optional(INTEGER),
    dataValueDescriptor=optional(useful.ObjectDescriptor()),
    encoding=choice(
        singleASN1Type=explicit(0, ANY),
        octetAligned=implicit(1, OCTETS),
        arbitrary=implicit(2, BITS),
    ),
).subtype(implicitTag=tag.Tag(tag.tagClassUniversal, tag.tagFormatConstructed, 8))
