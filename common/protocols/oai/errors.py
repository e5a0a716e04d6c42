"""OAI-PMH's error conditions."""

from enum import StrEnum

MAX_MESSAGE_CHARACTERS = 500


class OaiCondition(StrEnum):
    """The standard's codes. `noMetadataFormats` is left out, since every record has them all."""

    BAD_ARGUMENT = "badArgument"
    BAD_RESUMPTION_TOKEN = "badResumptionToken"
    BAD_VERB = "badVerb"
    CANNOT_DISSEMINATE_FORMAT = "cannotDisseminateFormat"
    ID_DOES_NOT_EXIST = "idDoesNotExist"
    NO_RECORDS_MATCH = "noRecordsMatch"
    NO_SET_HIERARCHY = "noSetHierarchy"


class OaiRequestError(Exception):
    """A request that is answered with an `error` element."""

    def __init__(self, condition: OaiCondition, message: str) -> None:
        super().__init__(message[:MAX_MESSAGE_CHARACTERS])
        self.condition = condition
