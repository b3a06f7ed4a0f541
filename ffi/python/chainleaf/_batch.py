"""Writes that commit together."""

import threading
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

from numpy.typing import ArrayLike

from . import _native
from ._arguments import Id, Index, floats, identifier, identifiers, numbers, path_of, version
from ._handle import Handle
from ._mistakes import Mistakes, check_update
from ._rows import Document, Documents, Rows
from ._search import Parameters
from ._waiting import stop_if_cancelled
from .errors import ClosedError, InvalidError

Operations = Sequence[Mapping[str, Any]]


def rows_for(
    handle: Handle,
    documents: Documents | None,
    vectors: ArrayLike | None,
    ids: Iterable[Id] | None,
    path: str | None,
) -> tuple[Rows, Index | None]:
    """The rows of a write, and the index to add for their vectors if there is none."""
    path = path or handle.vector_path
    rows = Rows(documents, vectors, ids, path, handle._native.vector_paths())
    if handle._has_index(path) or (dimensions := rows.dimensions()) is None:
        return rows, None
    return rows, handle._plan_index(path, dimensions)


class Batch:
    """Writes that take effect together, or not at all. Get one from `Collection.batch`.

    Each method is like the collection's of the same name, but only adds to the batch. The batch
    commits when its `with` block ends without an exception. Its writes apply in order, and each
    sees the effects of those before it. A condition that fails refuses them all.
    """

    version: int | None = None
    """After the commit: the version of every document that the batch stored."""
    deleted: int = 0
    """After the commit: how many documents the batch deleted."""

    def __init__(self, collection: Handle, partition_key: object = None) -> None:
        self._collection, self._key = collection, partition_key
        self._operations: _native.Batch | None = _native.Batch()
        self._planned: dict[str, Index] = {}
        self._has_conditions = False
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        self._pending()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self._commit()
        self._operations = None

    def _pending(self) -> _native.Batch:
        if self._operations is None:
            raise ClosedError("the batch has ended; start another")
        return self._operations

    def _commit(self) -> int:
        with self._lock:
            operations, self._operations = self._pending(), None
        stop_if_cancelled()
        if self._planned and self._has_conditions:
            # A batch that is refused must not set the dimensions.
            operations.rehearse(self._collection._native, self._key)
        for index in self._planned.values():
            self._collection._add_index(index)
        self.version, self.deleted = operations.commit(self._collection._native, self._key)
        return self.version

    def _add(
        self, operations: _native.Batch, planned: Index | None = None, *, may_conflict: bool = True
    ) -> None:
        with self._lock:
            self._has_conditions |= may_conflict
            self._pending().append(operations)
            if planned is not None:
                self._planned.setdefault(planned.vector_path, planned)

    def _store(self, rows: Rows, planned: Index | None, requirement: int | bool | None) -> None:
        # A call that raises adds nothing, even if the caller catches the exception and goes on.
        operations = _native.Batch()
        mistakes = Mistakes(self._collection._native, rows, replaces=requirement is not False)
        for documents in rows.batches():
            stop_if_cancelled()
            mistakes.check(documents)
            operations.upsert(documents, requirement)
        if planned is not None:
            # An invalid row must not set the dimensions.
            for documents in rows.batches():
                self._collection._native.prepare(documents, self._planned.get(rows.path, planned))
        self._add(operations, planned, may_conflict=requirement is not None)

    def upsert(
        self,
        documents: Documents | None = None,
        vectors: ArrayLike | None = None,
        *,
        ids: Iterable[Id] | None = None,
        vector_path: str | None = None,
    ) -> None:
        """Stores documents. Each replaces any existing document with the same id."""
        self._store(*rows_for(self._collection, documents, vectors, ids, vector_path), None)

    def insert(
        self,
        documents: Documents | None = None,
        vectors: ArrayLike | None = None,
        *,
        ids: Iterable[Id] | None = None,
        vector_path: str | None = None,
    ) -> None:
        """Stores documents, none of which may exist."""
        self._store(*rows_for(self._collection, documents, vectors, ids, vector_path), False)

    def replace(
        self, document: Document, vector: ArrayLike | None = None, *, if_version: int | None = None
    ) -> None:
        """Replaces a document that must exist."""
        vectors = None if vector is None else numbers("vector", vector, 1)[None]
        rows, planned = rows_for(self._collection, [document], vectors, None, None)
        self._store(rows, planned, version(if_version) or True)

    def update(
        self,
        id: Id,
        properties: Document | None = None,
        *,
        vector: ArrayLike | None = None,
        vector_path: str | None = None,
        if_version: int | None = None,
    ) -> None:
        """Sets some properties of a document that must exist, or one of its vectors."""
        if not isinstance(properties, Mapping | None):
            raise TypeError("properties must be a mapping; for a list of operations, call patch")
        if vector is None and (properties is None or vector_path is not None):
            raise InvalidError("give properties, or vector=, or both; vector_path goes with vector")
        if not all(isinstance(name, str) for name in properties or ()):
            raise InvalidError("properties: a key is not a string")
        values = [(path_of(name), value) for name, value in (properties or {}).items()]
        collection, planned = self._collection, None
        path = vector_path or collection.vector_path
        if vector is not None:
            values.append((path, floats(numbers("vector", vector, 1))))
        check_update(collection._native, dict(values))
        new_vector = dict(values).get(path)
        if new_vector is not None and not collection._has_index(path):
            planned = collection._plan_index(path, len(numbers(path, new_vector, 1)))
        operations = _native.Batch()
        operations.set(identifier(id), values, version(if_version))
        self._add(operations, planned)

    def patch(self, id: Id, operations: Operations, *, if_version: int | None = None) -> None:
        """Applies Cosmos DB's patch operations to a document that must exist."""
        added = _native.Batch()
        added.patch(identifier(id), operations, version(if_version))
        self._add(added)

    def delete(
        self,
        ids: Iterable[Id] | Id | None = None,
        *,
        filter: str | None = None,
        parameters: Parameters | None = None,
        if_version: int | None = None,
    ) -> None:
        """Deletes the documents with these ids, or all that match `filter` at this point."""
        operations = _native.Batch()
        if ids is not None and filter is None and parameters is None:
            operations.delete(identifiers(ids), version(if_version))
        elif filter is not None and ids is None and if_version is None:
            if self._key is not None:
                raise InvalidError("a batch that has a partition_key cannot delete by filter")
            operations.delete_matching(filter, parameters)
        else:
            raise InvalidError("give ids, perhaps with if_version, or else a filter")
        self._add(operations, may_conflict=if_version is not None)
