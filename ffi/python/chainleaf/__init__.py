"""An embedded vector database and key-value store.

>>> with chainleaf.open("books.db") as db:
...     books = db.collection("books", dimensions=2)
...     books.upsert([{"id": "1", "year": 1999}], vectors=[[0.6, 0.8]])
...     books.search([1, 0], filter="c.year > 1990")[0].id
'1'
"""

from . import _native
from ._batch import Batch
from ._changes import Change, Changes
from ._collection import Collection
from ._database import Database, open
from ._keyspace import Estimate, Keyspace
from ._results import Hit, Hits, Page, Results, Versioned
from ._salvage import Salvaged, SalvagedCollection, SalvagedKeyspace, salvage
from .errors import (
    BusyError,
    ClosedError,
    ConflictError,
    Error,
    InternalError,
    InvalidError,
    MissingDocumentError,
    NotFoundError,
    ReadOnlyError,
    StorageError,
    ThrottledError,
    UnreachableError,
    UnreadableError,
)

__version__ = _native.VERSION
__all__ = [
    "Batch",
    "BusyError",
    "Change",
    "Changes",
    "ClosedError",
    "Collection",
    "ConflictError",
    "Database",
    "Error",
    "Estimate",
    "Hit",
    "Hits",
    "InternalError",
    "InvalidError",
    "Keyspace",
    "MissingDocumentError",
    "NotFoundError",
    "Page",
    "ReadOnlyError",
    "Results",
    "Salvaged",
    "SalvagedCollection",
    "SalvagedKeyspace",
    "StorageError",
    "ThrottledError",
    "UnreachableError",
    "UnreadableError",
    "Versioned",
    "open",
    "salvage",
]
