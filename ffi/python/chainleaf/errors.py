"""What can go wrong. Each message names the cause and the place."""


class Error(Exception):
    """The base of all the others."""

    applied: bool | None = False
    """Whether the batch that failed took effect all the same, or `None` if nobody can tell.

    If it did, readers see it, but a crash may lose it or it reached only some of its partitions.
    """


class InvalidError(Error, ValueError):
    """An argument, a document or a query was refused."""


class NotFoundError(Error, LookupError):
    """There is no such store, keyspace, collection or index."""


class ConflictError(Error):
    """Something else is in the way, such as another index on the same path."""


class BusyError(Error):
    """The store is open elsewhere, or the collection is in use."""


class ReadOnlyError(Error):
    """A write was made to a store that was opened read-only."""


class ClosedError(Error, ValueError):
    """The store has been closed, or was open when this process was forked."""


class StorageError(Error, OSError):
    """The disk failed, or is full. `applied` says whether a write was made all the same."""


class UnreachableError(StorageError):
    """No worker of a cluster could serve a partition in time. A write may have been made."""

    applied = None


class UnreadableError(Error):
    """What is stored is damaged, or in the format of a later release."""


class InternalError(Error):
    """The process is out of a resource, or the library has a bug."""
