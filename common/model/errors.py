"""The error whose message is all that a person needs.

How a store fails.
"""


class UserError(Exception):
    """Something that the operator can put right. Commands print it as one line, and exit 2."""


class StoreError(UserError):
    """PostgreSQL cannot be reached, or will not do it. The message is not for clients."""


class ReplicaLostError(StoreError):
    """Whatever was being read can be read again from the primary."""


class WriterBusyError(UserError):
    """Another process is the writer."""
