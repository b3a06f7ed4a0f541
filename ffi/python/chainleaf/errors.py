"""The package's exceptions. Each message says what went wrong and where."""


class Error(Exception):
    """The base class of all Chainleaf's exceptions."""

    was_applied: bool | None = False
    """Whether the batch that failed took effect anyway, or `None` if that is unknown.

    If it did, readers see it, but a crash may lose it or it reached only some of its partitions.
    """


class InvalidError(Error, ValueError):
    """An argument, a document or a query was refused."""


class NotFoundError(Error, LookupError):
    """There is no such store, keyspace, collection or index."""


class ConflictError(Error):
    """The request conflicts with existing state, such as another version of a document."""


class MissingDocumentError(NotFoundError, ConflictError):
    """A write needs a document that does not exist."""


class ThrottledError(Error):
    """The collection is over its budget of request units. See `Collection.set_budget`."""

    retry_after: float = 0
    """How many seconds it is until the collection is within its budget."""


class BusyError(Error):
    """The store is open elsewhere, or the collection is in use."""


class ReadOnlyError(Error):
    """A write was made to a store that was opened read-only."""


class ClosedError(Error, ValueError):
    """The store has been closed, or was open when this process was forked."""


class StorageError(Error, OSError):
    """The disk failed, or is full. `was_applied` says whether a failed write took effect anyway."""


class UnreachableError(StorageError):
    """No worker of a cluster could serve a partition in time. A write may have taken effect."""

    was_applied = None


class UnreadableError(Error):
    """Stored data is damaged, or has the format of a later release."""


class InternalError(Error):
    """The process is out of a resource, or the library has a bug."""
