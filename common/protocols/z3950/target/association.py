"""What a target knows about one client: the terms agreed at Init, and its session."""

from collections import Counter
from collections.abc import Sequence

from common.asn1.codec import Chosen, Fields
from common.model.diagnostics import Condition, Diagnostic, DiagnosticError
from common.model.oids import Syntax
from common.model.retrieval import RecordOrDiagnostic, RetrievedRecord
from common.model.session import Backend, Session
from common.protocols.z3950.charsets import Negotiated, read_text
from common.protocols.z3950.diagnostics import write_diagnostic
from common.runtime.settings.sections import LimitSettings

MAX_SET_NAME_BYTES = 1_000
MAX_REPORTED_OPERATIONS = 64


class Association:
    def __init__(self, backend: Backend, address: str, limits: LimitSettings) -> None:
        self.backend = backend
        self.address = address
        self.limits = limits
        self.version = 2
        self.options = 0
        self.preferred_size = self.exceptional_size = limits.message_bytes
        self.negotiated = Negotiated()
        self.sizes: dict[str, int] = {}  # of result sets, by name
        self.totals: Counter[str] = Counter()  # these three are for resource reports
        self.latest: dict[str, int] = {}
        self.operations: dict[int, dict[str, int] | None] = {}  # by reference; None while active
        self._session: Session | None = None
        self._ended = False

    @property
    def session(self) -> Session:
        if self._session is None:
            raise DiagnosticError(Condition.ACCESS_CONTROL_FAILURE, "no Init has been accepted")
        return self._session

    @property
    def records_per_present(self) -> int:
        limit: int | None = getattr(self.session, "records_per_present", None)
        return self.limits.records_per_present if limit is None else limit

    def withhold(self, records: Sequence[RecordOrDiagnostic]) -> None:
        """Tell a session that keeps accounts of records that it gave, but that were not sent."""
        if withhold := getattr(self.session, "withhold", None):
            billed = (each for each in records if isinstance(each, RetrievedRecord))
            withhold(sum(each.syntax != Syntax.EXPLAIN for each in billed))

    def note(self, reference: bytes, figures: dict[str, int] | None) -> None:
        """Only a hash of the reference id is kept, since a client chooses its length."""
        self.operations.pop(hash(reference), None)
        self.operations[hash(reference)] = figures
        if len(self.operations) > MAX_REPORTED_OPERATIONS:
            del self.operations[next(iter(self.operations))]

    def begin(self, session: Session) -> None:
        self._session = session
        if self._ended:  # the client left while the backend was letting it in
            self.end()

    def end(self) -> None:
        session, self._session, self._ended = self._session, None, True
        if session is not None:
            session.close()

    def text(self, data: bytes) -> str:
        return read_text(data, self.negotiated.charset)

    def term_charset(self, databases: Sequence[str]) -> str | None:
        """An alias that fixes a set overrules negotiation, for terms as for records."""
        for database in databases:
            if charset := self.backend.charset_of(database):
                return charset
        return self.negotiated.charset

    def remember(self, name: str, size: int) -> None:
        self.sizes.pop(name, None)
        self.sizes[name] = size
        if len(self.sizes) > self.limits.result_sets:
            del self.sizes[next(iter(self.sizes))]

    def diagnostic(self, diagnostic: Diagnostic) -> Fields:
        return write_diagnostic(diagnostic, self.version, self.negotiated.charset)

    def diag_recs(self, *diagnostics: Diagnostic) -> list[Chosen]:
        return [("defaultFormat", self.diagnostic(each)) for each in diagnostics]


def new_set_name(data: bytes, negotiated: Negotiated) -> str:
    if len(data) > MAX_SET_NAME_BYTES:
        raise DiagnosticError(
            Condition.ILLEGAL_RESULT_SET_NAME, f"longer than {MAX_SET_NAME_BYTES} bytes"
        )
    return read_text(data, negotiated.charset)
