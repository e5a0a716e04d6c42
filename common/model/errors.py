"""Errors that the operator can put right, and that therefore need no traceback."""


class UserError(Exception):
    """An error whose message says it all. Commands print it as one line, and exit 2."""


class StoreError(UserError):
    """PostgreSQL is unreachable or refused a statement. The message is not for clients."""


class ReplicaLostError(StoreError):
    """A read replica has failed. The read can be retried on the primary."""


class WriterBusyError(UserError):
    """Another process holds the catalogue's writer lock."""
