"""Errors that are meant for people: each message gives the cause and the remedy."""


class ReplicateError(Exception):
    """A computation or a check failed."""

    exit_code = 1


class InputError(ReplicateError, ValueError):
    """An argument, a file or the installation cannot be used as given."""

    exit_code = 2


class NotStoredError(ReplicateError, LookupError):
    """The store does not hold what was asked for."""


class DamagedStoreError(ReplicateError):
    """A file of the store is missing or is not what was written."""
