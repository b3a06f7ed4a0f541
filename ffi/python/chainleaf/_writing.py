"""The methods of a collection that write documents."""

from collections.abc import Iterable

from numpy.typing import ArrayLike

from . import _native
from ._arguments import Id, Index, identifiers, numbers
from ._batch import Batch, Operations, rows_for
from ._handle import Handle
from ._mistakes import Mistakes
from ._rows import BATCH_ROWS, Document, Documents, Rows
from ._search import Parameters
from ._waiting import stop_if_cancelled
from .errors import ConflictError, InvalidError


class Writing(Handle):
    def upsert(
        self,
        documents: Documents | None = None,
        vectors: ArrayLike | None = None,
        *,
        ids: Iterable[Id] | None = None,
        atomic: bool = False,
        vector_path: str | None = None,
    ) -> None:
        """Stores documents durably. Each replaces any existing document with the same id.

        A document is replaced whole, so it loses any vector that the new one lacks, with a warning.
        `update` changes some properties and keeps the rest.

        Every row is validated first, so if one is invalid, none is stored. The rows are then
        committed in batches of 1,000, so a crash or Ctrl-C can leave just the first batches stored.

        Args:
            documents: Mappings, each with an "id" unless `ids` is given. Or a pandas, Polars or
                Arrow frame, with a row for each document.
            vectors: A matrix whose row i belongs to document i. Omit it if the documents contain
                their own vectors.
            ids: The documents' ids. Without `documents`, each document has only its id and vector.
            atomic: Commit all the rows as one batch.
            vector_path: Where `vectors` go, instead of the handle's `vector_path`.

        Raises:
            InvalidError: A document or a vector is invalid, or the arguments differ in length.
            ConflictError: A document would share a unique key with another, or the index was
                created meanwhile with other options than this handle's.
            ReadOnlyError: The store was opened read-only.
            StorageError: The disk failed or is full. `was_applied` says whether the failed batch
                took effect. Earlier batches stay committed.

        Example:
            >>> books.upsert([{"id": "Dune", "year": 1965}], vectors=[[0.0, 0.2, 0.8]])
        """
        rows, planned = rows_for(self, documents, vectors, ids, vector_path)
        if atomic:
            batch = Batch(self)
            batch._store(rows, planned, None)
            batch._commit()
            return
        # A frame is cheap to read again, and its documents would take many times its memory.
        rereads = rows.frame is not None and len(rows) > BATCH_ROWS
        # Many batches wait for their turn without a second copy of the caller's matrix.
        shares_matrix = rows.vectors is not None and len(rows) > BATCH_ROWS
        batches, mistakes = [], Mistakes(self._native, rows, replaces=True)
        for some in rows.batches():
            stop_if_cancelled()
            mistakes.check(some)
            prepared = self._native.prepare(some, planned)
            if not rereads:
                batches.append(prepared)
                if shares_matrix:
                    prepared.release_vectors(rows.path)
        # The index comes after the checks, so that an invalid row cannot set its dimensions.
        if planned is not None:
            self._add_index(planned)
        for some in rows.batches() if rereads else ():
            stop_if_cancelled()
            self._native.upsert(self._native.prepare(some, None))
        for number, prepared in enumerate(batches):
            stop_if_cancelled()
            matrix = rows.matrix(number * BATCH_ROWS, BATCH_ROWS) if shares_matrix else None
            if matrix is not None:
                prepared.restore_vectors(rows.path, matrix)
            self._native.upsert(prepared)

    def insert(
        self,
        documents: Documents | None = None,
        vectors: ArrayLike | None = None,
        *,
        ids: Iterable[Id] | None = None,
        skip_existing: bool = False,
        vector_path: str | None = None,
    ) -> int:
        """Stores documents that do not exist yet, as one batch, and returns how many it stored.

        It takes documents as `upsert` does. Of several callers that insert one id, one succeeds.

        Args:
            skip_existing: Leave out the documents that exist, instead of refusing the batch.

        Raises:
            ConflictError: A document exists. None was stored.
            InvalidError: A document or a vector is invalid.

        Example:
            >>> books.insert([{"id": "Dune"}, {"id": "Emma"}], skip_existing=True)
            1
        """
        rows, planned = rows_for(self, documents, vectors, ids, vector_path)
        batch = Batch(self)
        batch._store(rows, planned, False)
        try:
            batch._commit()
        except ConflictError:
            if not skip_existing:
                raise
            return self._insert_new(rows, planned)
        return len(rows)

    def _insert_new(self, rows: Rows, planned: Index | None) -> int:
        conflict, attempted = None, None
        while True:
            stop_if_cancelled()
            documents = next(rows.batches(len(rows)))
            are_new = self._native.are_new(documents)
            # If nothing has changed, the conflict is not with an id, but with a unique key.
            if conflict is not None and are_new == attempted:
                raise conflict
            documents.retain(are_new)
            operations, batch = _native.Batch(), Batch(self)
            operations.upsert(documents, False)
            batch._add(operations, planned)
            try:
                batch._commit()
                return sum(are_new)
            except ConflictError as error:
                conflict, attempted = error, are_new

    def replace(
        self, document: Document, vector: ArrayLike | None = None, *, if_version: int | None = None
    ) -> int:
        """Replaces a document that exists, and returns its new version.

        Args:
            if_version: Write only if the document is still at this version. See `fetch`.

        Raises:
            MissingDocumentError: There is no such document.
            ConflictError: The document is at another version than `if_version`.
            InvalidError: The document or the vector is invalid.

        Example:
            >>> found = books.fetch("Dune")
            >>> version = books.replace(found.document | {"year": 1966}, if_version=found.version)
        """
        batch = Batch(self)
        batch.replace(document, vector, if_version=if_version)
        return batch._commit()

    def update(
        self,
        id: Id,
        properties: Document | None = None,
        *,
        vector: ArrayLike | None = None,
        vector_path: str | None = None,
        if_version: int | None = None,
        partition_key: object = None,
    ) -> int:
        """Sets some top-level properties of a document atomically, and returns its new version.

        The document keeps its other properties, and its vectors.

        Args:
            vector: A new vector for `vector_path`, or else for the handle's path.
            if_version: Write only if the document is still at this version. See `fetch`.
            partition_key: As for `get`.

        Raises:
            MissingDocumentError: There is no such document.
            ConflictError: The document is at another version than `if_version`.
            InvalidError: A value is invalid, or would change the id or the partition key.

        Example:
            >>> version = books.update("Dune", {"seen": True})
        """
        batch = Batch(self, partition_key)
        batch.update(id, properties, vector=vector, vector_path=vector_path, if_version=if_version)
        return batch._commit()

    def update_vectors(
        self,
        ids: Iterable[Id],
        vectors: ArrayLike,
        *,
        vector_path: str | None = None,
        partition_key: object = None,
    ) -> None:
        """Sets one vector of each of these documents, and keeps all else that they have.

        It commits in batches of 1,000, and raises the same exceptions as `update`. If the path has
        no index, it gets one.
        """
        names, matrix = identifiers(ids), numbers("vectors", vectors, 2)
        if len(names) != len(matrix):
            raise InvalidError(f"there are {len(names)} ids and {len(matrix)} vectors")
        for first in range(0, len(names), BATCH_ROWS):
            with Batch(self, partition_key) as batch:
                for row, id in enumerate(names[first : first + BATCH_ROWS], first):
                    batch.update(id, vector=matrix[row], vector_path=vector_path)

    def patch(
        self,
        id: Id,
        operations: Operations,
        *,
        if_version: int | None = None,
        partition_key: object = None,
    ) -> int:
        """Applies Cosmos DB's patch operations atomically, and returns the document's new version.

        Each operation has an `op` ("add", "set", "replace", "remove", "incr" or "move"), a `path`,
        and a `value` or a `from` as it needs. It raises the same exceptions as `update`.

        Example:
            >>> version = books.patch("Dune", [{"op": "incr", "path": "/views", "value": 1}])
        """
        batch = Batch(self, partition_key)
        batch.patch(id, operations, if_version=if_version)
        return batch._commit()

    def batch(self, *, partition_key: object = None) -> Batch:
        """Starts writes that commit together when the `with` block ends without an exception.

        No reader in this process sees some of them without the rest. They also survive a crash
        together, unless the collection has several partitions and they span partition keys.

        Args:
            partition_key: The key within which updates, patches and deletes look for their ids.

        Example:
            >>> with books.batch() as batch:
            ...     batch.delete(filter="c.year < 1900")
            ...     batch.upsert([{"id": "Emma", "year": 1815}])
        """
        return Batch(self, partition_key)

    def delete(
        self,
        ids: Iterable[Id] | Id | None = None,
        *,
        filter: str | None = None,
        parameters: Parameters | None = None,
        partition_key: object = None,
        if_version: int | None = None,
    ) -> int:
        """Deletes the documents with these ids, or those that match `filter`, and returns how many.

        The deletes are committed in batches of 1,000. An id that does not exist is ignored.
        With `if_version`, they are one batch, and each document must be at that version.

        Raises:
            InvalidError: Both or neither of `ids` and `filter` were given, the filter is invalid,
                or several documents have one of the ids and `partition_key` was omitted.
            ConflictError: A document is not at `if_version`.
            ReadOnlyError: The store was opened read-only.

        Example:
            >>> books.delete(filter="c.year < @year", parameters={"@year": 1900})
            1
        """
        if if_version is not None:
            with self.batch(partition_key=partition_key) as batch:
                batch.delete(ids, filter=filter, parameters=parameters, if_version=if_version)
            return batch.deleted
        deleted = 0
        if ids is not None and filter is None:
            names = identifiers(ids)
            for first in range(0, len(names), BATCH_ROWS):
                stop_if_cancelled()
                deleted += self._native.delete(names[first : first + BATCH_ROWS], partition_key)
        elif filter is not None and ids is None and partition_key is None:
            while more := self._native.delete_matching(filter, parameters, BATCH_ROWS):
                deleted += more
                stop_if_cancelled()
        else:
            raise InvalidError("give ids, perhaps with their partition key, or else a filter")
        return deleted
