"""The types that several APDUs and record syntaxes use."""

from common.asn1.notation import (
    ANY,
    EXTERNAL,
    INTEGER,
    OCTETS,
    OID,
    STRING,
    VISIBLE,
    choice,
    explicit,
    implicit,
    optional,
    sequence,
    sequence_of,
)

ReferenceId = implicit(2, OCTETS)
ResultSetId = implicit(31, STRING)
ElementSetName = implicit(103, STRING)
DatabaseName = implicit(105, STRING)

StringOrNumeric = choice(string=implicit(1, STRING), numeric=implicit(2, INTEGER))
Unit = sequence(
    unitSystem=optional(explicit(1, STRING)),
    unitType=optional(explicit(2, StringOrNumeric)),
    unit=optional(explicit(3, StringOrNumeric)),
    scaleFactor=optional(INTEGER, 4),
)
IntUnit = sequence(value=implicit(1, INTEGER), unitUsed=implicit(2, Unit))

InfoCategory = sequence(categoryTypeId=optional(OID, 1), categoryValue=implicit(2, INTEGER))
OtherInformationUnit = sequence(
    category=optional(InfoCategory, 1),
    information=choice(
        characterInfo=implicit(2, STRING),
        binaryInfo=implicit(3, OCTETS),
        externallyDefinedInfo=implicit(4, EXTERNAL),
        oid=implicit(5, OID),
    ),
)
OtherInformation = implicit(201, sequence_of(OtherInformationUnit))

DefaultDiagFormat = sequence(
    diagnosticSetId=OID,
    condition=INTEGER,
    # The standard requires it, but servers in use leave it out.
    addinfo=optional(choice(v2Addinfo=VISIBLE, v3Addinfo=STRING)),
)
DiagRec = choice(defaultFormat=DefaultDiagFormat, externallyDefined=EXTERNAL)
DiagRecs = sequence_of(DiagRec)

# Diag-1. Its explicit diagnostics stay encoded.
DiagnosticFormat = sequence_of(
    sequence(
        diagnostic=optional(
            explicit(
                1,
                choice(
                    defaultDiagRec=implicit(1, DefaultDiagFormat),
                    explicitDiagnostic=explicit(2, ANY),
                ),
            )
        ),
        message=optional(STRING, 2),
    )
)

Specification = sequence(
    schema=optional(choice(oid=implicit(1, OID), uri=implicit(300, STRING))),
    elementSpec=optional(
        explicit(2, choice(elementSetName=implicit(1, STRING), externalEspec=implicit(2, EXTERNAL)))
    ),
)
Permissions = sequence_of(
    sequence(userId=optional(STRING, 1), allowableFunctions=implicit(2, sequence_of(INTEGER)))
)
