"""The Explain record syntax: the categories and fields that describe a catalogue.

Other servers' records have further fields, which a decoder passes over.
"""

from common.asn1.notation import (
    BOOLEAN,
    INTEGER,
    NULL,
    OID,
    STRING,
    choice,
    explicit,
    extensible,
    implicit,
    optional,
    sequence,
    sequence_of,
)
from common.asn1.shared import DatabaseName, ElementSetName, StringOrNumeric

HumanString = sequence_of(sequence(language=optional(STRING, 0), text=implicit(1, STRING)))

RpnCapabilities = extensible(
    operators=optional(sequence_of(INTEGER), 0),
    resultSetAsOperandSupported=implicit(1, BOOLEAN),
    restrictionOperandSupported=implicit(2, BOOLEAN),
)
AccessInfo = sequence(
    queryTypesSupported=optional(
        sequence_of(choice(rpn=implicit(1, RpnCapabilities), erpn=implicit(101, RpnCapabilities))),
        0,
    ),
    diagnosticsSets=optional(sequence_of(OID), 1),
    attributeSetIds=optional(sequence_of(OID), 2),
    recordSyntaxes=optional(sequence_of(OID), 4),
    elementSetNames=optional(sequence_of(ElementSetName), 10),
    unitSystems=implicit(11, sequence_of(STRING)),
)
AttributeOccurrence = sequence(
    attributeSet=optional(OID, 0),
    attributeType=implicit(1, INTEGER),
    mustBeSupplied=optional(NULL, 2),
    attributeValues=choice(
        anyOrNone=implicit(3, NULL), specific=implicit(4, sequence_of(StringOrNumeric))
    ),
)
AttributeCombinations = sequence(
    defaultAttributeSet=implicit(0, OID),
    legalCombinations=implicit(1, sequence_of(sequence_of(AttributeOccurrence))),
)

CategoryList = extensible(
    categories=implicit(1, sequence_of(extensible(category=implicit(1, STRING))))
)
TargetInfo = extensible(
    name=implicit(1, STRING),
    namedResultSets=implicit(4, BOOLEAN),
    multipleDBsearch=implicit(5, BOOLEAN),
    description=optional(HumanString, 12),
    languages=optional(sequence_of(STRING), 101),
    commonAccessInfo=optional(AccessInfo, 19),
)
DatabaseInfo = extensible(
    name=implicit(1, DatabaseName),
    explainDatabase=optional(NULL, 2),
    userFee=implicit(5, BOOLEAN),
    available=implicit(6, BOOLEAN),
    keywords=optional(sequence_of(HumanString), 8),
    recordCount=optional(
        explicit(14, choice(actualNumber=implicit(0, INTEGER), approxNumber=implicit(1, INTEGER)))
    ),
)

AttributeValue = extensible(
    value=explicit(0, StringOrNumeric), description=optional(HumanString, 1)
)
AttributeTypeDetails = extensible(
    attributeType=implicit(0, INTEGER), attributeValues=optional(sequence_of(AttributeValue), 2)
)
AttributeSetDetails = sequence(
    attributeSet=implicit(0, OID), attributesByType=implicit(1, sequence_of(AttributeTypeDetails))
)
AttributeDetails = extensible(
    databaseName=implicit(1, DatabaseName),
    attributesBySet=optional(sequence_of(AttributeSetDetails), 2),
    attributeCombinations=optional(AttributeCombinations, 3),
)

TermList = extensible(
    name=implicit(1, STRING),
    title=optional(HumanString, 2),
    searchCost=optional(INTEGER, 3),
    scanable=implicit(4, BOOLEAN),
)
TermListInfo = extensible(
    databaseName=implicit(1, DatabaseName), termLists=implicit(2, sequence_of(TermList))
)

SortKeyDetails = extensible(
    description=optional(HumanString, 0), attributeSpecifications=optional(AttributeCombinations, 2)
)
SortDetails = extensible(
    databaseName=implicit(1, DatabaseName), sortKeys=optional(sequence_of(SortKeyDetails), 2)
)

RecordSyntaxInfo = extensible(recordSyntax=implicit(1, OID), name=implicit(2, STRING))
AttributeSetInfo = extensible(attributeSet=implicit(1, OID), name=implicit(2, STRING))

ExplainRecord = choice(
    targetInfo=implicit(0, TargetInfo),
    databaseInfo=implicit(1, DatabaseInfo),
    recordSyntaxInfo=implicit(4, RecordSyntaxInfo),
    attributeSetInfo=implicit(5, AttributeSetInfo),
    termListInfo=implicit(6, TermListInfo),
    attributeDetails=implicit(8, AttributeDetails),
    sortDetails=implicit(12, SortDetails),
    categoryList=implicit(100, CategoryList),
)
