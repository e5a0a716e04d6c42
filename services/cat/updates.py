"""CAT's work: validating and applying one update, and finishing an interrupted change."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import islice
from time import sleep
from typing import NoReturn

from common.bus.jobs import Job, UpdateJob
from common.catalogue.reader import CatalogueReader
from common.catalogue.write import journal
from common.catalogue.write.changes import ChangeOutcome, ChangeSet
from common.catalogue.write.incoming import (
    IncomingRecord,
    incoming_deletion,
    incoming_record,
    normalise_control_number,
)
from common.catalogue.write.writer import CatalogueWriter, open_writer
from common.marc.formats import read_record
from common.marc.sources import split_bytes
from common.marc.stages import ParsedRecord, RecordKind, Reject
from common.marc.stored import Flavour, assemble, fields_of, leader_of
from common.model.diagnostics import Condition, DiagnosticError
from common.model.errors import StoreError, UserError, WriterBusyError
from common.model.retrieval import RecordType, UpdateResult
from common.runtime.data_dir import DataDir
from common.runtime.logs import log_event

WAIT_STEPS, STEP_SECONDS = 50, 0.1  # for a load to finish, before the database is called locked


def handle_update(data_dir: DataDir, job: Job, check: Callable[[], None]) -> UpdateResult:
    assert isinstance(job, UpdateJob), f"CAT does not do {type(job).__name__}"
    try:
        with _writer(data_dir, job.database, check) as writer:
            database, described = writer.catalogue.require(job.database)
            revision = writer.change_set(database)
            change = _change(job, described.record_type, revision)
            [(_, outcome)] = revision.apply([change])
            if outcome in (ChangeOutcome.ABSENT, ChangeOutcome.AMBIGUOUS):
                _refuse(f"{change.control_number} is {outcome}")
            writer.commit()
    except StoreError:
        raise
    except UserError as error:
        _refuse(str(error))
    return UpdateResult(change.control_number, outcome.value)  # type: ignore[arg-type]


@contextmanager
def _writer(
    data_dir: DataDir, database: str, check: Callable[[], None]
) -> Iterator[CatalogueWriter]:
    with ExitStack() as stack:
        for _ in range(WAIT_STEPS):
            check()
            with suppress(WriterBusyError):
                writer = stack.enter_context(open_writer(data_dir, wait=STEP_SECONDS))
                break
        else:
            raise DiagnosticError(
                Condition.DATABASE_IS_LOCKED, f"{database}: a load or reindex is running"
            )
        yield writer


def _change(job: UpdateJob, record_type: RecordType, revision: ChangeSet) -> IncomingRecord:
    own_kind: RecordKind = "authority" if record_type == RecordType.AUTHORITY else "bibliographic"
    try:
        reading = _read(job.record)
    except DiagnosticError:
        # A deletion may come with a placeholder. A real record says whose number it is.
        if job.action == "delete" and job.control_number:
            return incoming_deletion(job.control_number, own_kind)
        raise
    reading = _numbered(reading, job.control_number)
    change = incoming_record(reading)
    if (change.kind == "authority") != (own_kind == "authority"):
        _refuse(f"{job.database} holds {record_type} records, and this one is {change.kind}")
    if job.action == "delete" or change.deleted:
        return change._replace(deleted=True)
    _validate(reading, change)
    foreseen = revision.predict(change)
    if job.action == "replace" and foreseen == ChangeOutcome.ADDED:
        _refuse(f"there is no record {change.control_number} to replace")
    # The same insert again succeeds, as it must when the first answer was lost in a crash.
    if job.action == "insert" and foreseen == ChangeOutcome.REPLACED:
        _refuse(f"there is already a record {change.control_number}")
    return change


def _read(data: bytes) -> ParsedRecord:
    pieces = list(islice(split_bytes(data, "the update", None), 2))
    if len(pieces) != 1:
        _refuse("an update carries exactly one record")
    reading = pieces[0] if isinstance(pieces[0], Reject) else read_record(pieces[0], None)
    if isinstance(reading, Reject):
        _refuse(f"the record cannot be read: {reading.cause}")
    return reading


def _numbered(reading: ParsedRecord, control_number: str | None) -> ParsedRecord:
    """A record without an 001 takes the request's identifier."""
    fields = fields_of(reading.record)
    own = normalise_control_number(dict(fields).get("001", ""))
    if own and control_number and own != normalise_control_number(control_number):
        _refuse(f"the request is for {control_number}, but the record's 001 is {own}")
    if not own:
        if not (control_number and control_number.isprintable()):
            _refuse("the record has no 001, and the request gives no record identifier")
        others = [field for field in fields if field[0] != "001"]
        reading.record = assemble(leader_of(reading.record), [("001", control_number), *others])
    return reading


def _validate(reading: ParsedRecord, change: IncomingRecord) -> None:
    marc21 = reading.flavour == Flavour.MARC21
    needed = {
        "bibliographic": "245" if marc21 else "200",
        "authority": "1" if marc21 else "2",
        "holdings": "004",
    }[change.kind]
    if not any(tag.startswith(needed) for tag, _ in fields_of(reading.record)):
        _refuse(f"the {change.kind} record has no field {needed.ljust(3, 'X')}")


def _refuse(cause: str) -> NoReturn:
    raise DiagnosticError(Condition.EXTENDED_SERVICE_EXECUTION_FAILED, cause)


LOOK_SECONDS, RETRY_SECONDS = 3, 60


def watch_journal(data_dir: DataDir) -> None:
    """Runs beside the updates, since a large change can take longer than one of them may."""
    while True:
        sleep(LOOK_SECONDS)
        try:
            with closing(CatalogueReader(data_dir)) as catalogue:
                is_behind = journal.has_pending_change(catalogue.connection)
            if is_behind:
                with suppress(WriterBusyError), open_writer(data_dir, wait=0):
                    log_event("change_recovered")
        except Exception as error:
            log_event("recovery_failed", "error", cause=str(error))
            sleep(RETRY_SECONDS)
