"""The structured record syntaxes GRS-1 and OPAC."""

from common.asn1.notation import (
    ANY,
    BOOLEAN,
    EXTERNAL,
    INTEGER,
    NULL,
    OCTETS,
    OID,
    STRING,
    TIME,
    choice,
    complete,
    explicit,
    implicit,
    optional,
    sequence,
    sequence_of,
)
from common.asn1.shared import IntUnit, StringOrNumeric

# GRS-1, the generic record syntax: a tree of tagged elements

_Subtree = explicit(6, sequence_of(None))
ElementData = choice(
    octets=OCTETS,
    numeric=INTEGER,
    date=TIME,
    ext=EXTERNAL,
    string=STRING,
    trueOrFalse=BOOLEAN,
    oid=OID,
    intUnit=implicit(1, IntUnit),
    elementNotThere=implicit(2, NULL),
    elementEmpty=implicit(3, NULL),
    noDataRequested=implicit(4, NULL),
    diagnostic=implicit(5, EXTERNAL),
    subtree=_Subtree,
)
TaggedElement = sequence(
    tagType=optional(INTEGER, 1),
    tagValue=explicit(2, StringOrNumeric),
    tagOccurrence=optional(INTEGER, 3),
    content=explicit(4, ElementData),
    # These two stay encoded.
    metaData=optional(sequence_of(ANY), 5),
    appliedVariant=optional(sequence_of(ANY), 6),
)
complete(_Subtree, TaggedElement)

GenericRecord = sequence_of(TaggedElement)


# OPAC: a bibliographic record with its holdings and circulation data

Volume = sequence(
    enumeration=optional(STRING, 1),
    chronology=optional(STRING, 2),
    enumAndChron=optional(STRING, 3),
)
CircRecord = sequence(
    availableNow=implicit(1, BOOLEAN),
    availabilityDate=optional(STRING, 2),
    availableThru=optional(STRING, 3),
    restrictions=optional(STRING, 4),
    itemId=optional(STRING, 5),
    renewable=implicit(6, BOOLEAN),
    onHold=implicit(7, BOOLEAN),
    enumAndChron=optional(STRING, 8),
    midspine=optional(STRING, 9),
    temporaryLocation=optional(STRING, 10),
)
HoldingsAndCircData = sequence(
    typeOfRecord=optional(STRING, 1),
    encodingLevel=optional(STRING, 2),
    format=optional(STRING, 3),
    receiptAcqStatus=optional(STRING, 4),
    generalRetention=optional(STRING, 5),
    completeness=optional(STRING, 6),
    dateOfReport=optional(STRING, 7),
    nucCode=optional(STRING, 8),
    localLocation=optional(STRING, 9),
    shelvingLocation=optional(STRING, 10),
    callNumber=optional(STRING, 11),
    shelvingData=optional(STRING, 12),
    copyNumber=optional(STRING, 13),
    publicNote=optional(STRING, 14),
    reproductionNote=optional(STRING, 15),
    termsUseRepro=optional(STRING, 16),
    enumAndChron=optional(STRING, 17),
    volumes=optional(sequence_of(Volume), 18),
    circulationData=optional(sequence_of(CircRecord), 19),
)
HoldingsRecord = choice(
    marcHoldingsRecord=implicit(1, EXTERNAL), holdingsAndCirc=implicit(2, HoldingsAndCircData)
)
OPACRecord = sequence(
    bibliographicRecord=optional(EXTERNAL, 1),
    holdingsData=optional(sequence_of(HoldingsRecord), 2),
)
