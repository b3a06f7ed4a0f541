"""Documents with vectors."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, TypedDict, Unpack

from numpy.typing import ArrayLike

from . import _native
from ._arguments import (
    Id,
    Index,
    count,
    floats,
    identifier,
    identifiers,
    numbers,
    optional_count,
    size,
)
from ._definition import agree
from ._results import Hits, Page, hits_of
from ._rows import BATCH_ROWS, Document, Rows
from ._waiting import Steps, abandonably, interruptibly, spread
from .errors import InvalidError, NotFoundError

Parameters = Mapping[str, Any]


class Tuning(TypedDict, total=False):
    """The keywords that every kind of search takes."""

    filter: str | None
    parameters: Parameters | None
    list_size: int | None
    rerank: int | None
    exact: bool
    ids_only: bool


class Collection:
    """JSON documents by id, with an index of their vectors. Any number of threads can use one."""

    _QUERIES_A_CALL = 32

    def __init__(self, name: str, native: _native.Collection, index: Index) -> None:
        self.name = name
        self._native, self._index, self._is_indexed = native, index, False

    def __repr__(self) -> str:
        return f"<Collection {self.name!r}>"

    def __len__(self) -> int:
        return sum(partition["documents"] for partition in self.partitions())

    def __contains__(self, id: Id) -> bool:
        return self.get(id) is not None

    def __iter__(self) -> Iterator[dict[str, Any]]:
        """Every document, with its vector, in the order of insertion."""
        return self.query("SELECT * FROM c")

    def get(self, id: Id, *, partition_key: object = None) -> dict[str, Any] | None:
        """The document with this id, with its vector, or None.

        If the partition key is not the id, giving its value, or a list with one for each level,
        spares a look in every partition.
        """
        return self._native.get(identifier(id), partition_key)

    def upsert(
        self,
        documents: Iterable[Document] | None = None,
        vectors: ArrayLike | None = None,
        *,
        ids: Iterable[Id] | None = None,
        atomic: bool = False,
    ) -> None:
        """Stores documents durably, each in place of any that has its id.

        Row i of `vectors` belongs to document i, or the documents can hold their own. `ids` sets
        their ids, or stands in for them. If any row is refused, none is stored. They are committed
        1,000 at a time, so a crash or Ctrl-C leaves the first so many; `atomic` makes one batch.
        """
        rows = Rows(documents, vectors, ids, self._index.vector_path)
        if not self._is_indexed and (dimensions := rows.dimensions()) is not None:
            # A row that is refused must not decide the dimensions.
            self._validate(rows)
            self._ensure_index(dimensions)
        batch_rows = max(len(rows.documents), 1) if atomic else BATCH_ROWS
        if len(rows.documents) > batch_rows:
            self._validate(rows)
        for batch in rows.batches(batch_rows):
            self._native.upsert(batch)

    def _validate(self, rows: Rows) -> None:
        for batch in rows.batches():
            self._native.validate(batch)

    def _ensure_index(self, dimensions: int) -> None:
        if not agree(self.name, self._index, self.indexes()):
            self._add_index(replace(self._index, dimensions=dimensions))
        self._is_indexed = True

    def _add_index(self, index: Index) -> None:
        interruptibly(lambda: self._native.add_index(index))

    def delete(
        self,
        ids: Iterable[Id] | Id | None = None,
        *,
        filter: str | None = None,
        parameters: Parameters | None = None,
        partition_key: object = None,
    ) -> int:
        """Deletes the documents with these ids, or those that match `filter`, and counts them.

        They are committed 1,000 at a time. An id that is not there is no error.
        """
        deleted = 0
        if ids is not None and filter is None:
            names = identifiers(ids)
            for first in range(0, len(names), BATCH_ROWS):
                deleted += self._native.delete(names[first : first + BATCH_ROWS], partition_key)
        elif filter is not None and ids is None and partition_key is None:
            while more := self._native.delete_matching(filter, parameters, BATCH_ROWS):
                deleted += more
        else:
            raise InvalidError("give ids, perhaps with their partition key, or else a filter")
        return deleted

    def _search(
        self,
        k: int,
        *,
        filter: str | None = None,
        parameters: Parameters | None = None,
        list_size: int | None = None,
        rerank: int | None = None,
        exact: bool = False,
        ids_only: bool = False,
    ) -> _native.Search:
        sizes = optional_count("list_size", list_size), optional_count("rerank", rerank)
        path = self._index.vector_path
        return _native.Search(count("k", k), sizes, exact, ids_only, path, filter, parameters)

    def search(self, vector: ArrayLike, k: int = 10, **tuning: Unpack[Tuning]) -> Hits:
        """The `k` documents whose vectors are nearest to `vector`, or all that match if fewer do.

        Args:
            filter: A condition such as "c.year >= @year".
            parameters: The value of each @name in it.
            list_size: How many candidates the walk keeps. More is slower and misses fewer. The
                default is 10k, and at least 100.
            rerank: How many of them are scored on their full vectors: 5k by default.
            exact: Compare with every vector.
            ids_only: Leave the documents out of the hits.
        """
        search, query = self._search(k, **tuning), floats(numbers("vector", vector, 1))
        try:
            if tuning.get("exact"):
                return hits_of(interruptibly(lambda: search.one(self._native, query)))
            return hits_of(search.one(self._native, query))
        except NotFoundError:
            if self._awaits_its_index():
                return Hits()
            raise

    def _awaits_its_index(self) -> bool:
        return not self._is_indexed and not self.indexes() and len(self) == 0

    def search_many(
        self,
        vectors: ArrayLike,
        k: int = 10,
        *,
        threads: int | None = None,
        **tuning: Unpack[Tuning],
    ) -> list[Hits]:
        """`search` for each row of `vectors`, on up to `threads` threads: one a core by default."""
        search, queries = self._search(k, **tuning), numbers("vectors", vectors, 2)
        group = 1 if tuning.get("exact") else self._QUERIES_A_CALL

        def answer(first: int) -> list[Hits]:
            answers = search.each(self._native, floats(queries[first : first + group]))
            return [hits_of(answer) for answer in answers]

        if not self._is_indexed and self._awaits_its_index():
            return [Hits() for _ in queries]
        threads = optional_count("threads", threads, 1024) or os.cpu_count() or 1
        answers = spread(answer, range(0, len(queries), group), threads)
        return [hits for some in answers for hits in some]

    def search_pages(
        self, vector: ArrayLike, k: int = 10, **tuning: Unpack[Tuning]
    ) -> Iterator[Hits]:
        """Every match of a `search`, each once, nearest first, in pages of `k`."""
        cursor = self._search(k, **tuning).cursor(
            self._native, floats(numbers("vector", vector, 1))
        )
        return Steps(lambda: Hits() if self._awaits_its_index() else hits_of(cursor.next_page()))

    def query(self, sql: str, parameters: Parameters | None = None) -> Iterator[Any]:
        """The rows of a query in the SQL of Cosmos DB, as the collection is at this call."""
        rows = _native.Rows(self._native, sql, parameters, None, None)
        return (row for page in iter(rows.next_page, None) for row in page)

    def query_page(
        self,
        sql: str,
        parameters: Parameters | None = None,
        *,
        size: int = 100,
        continuation: str | None = None,
    ) -> Page:
        """Up to `size` rows of a query: the first, or those from `continuation` on.

        A query that has aggregates or DISTINCT, or an order other than by VectorDistance, gives all
        its rows in one page.
        """
        rows = _native.Rows(self._native, sql, parameters, count("size", size), continuation)
        page = Page(rows=[], continuation=None)
        for some in iter(rows.next_page, None):
            page.rows += some
            page.continuation = rows.continuation()
            if page.rows and page.continuation:
                break
        return page

    def catch_up(self) -> None:
        """Waits until the graph has every write. Searches work before, and are faster after."""
        while not self._native.catch_up():
            pass

    def check(self) -> dict[str, Any]:
        """Reads every document and index term, and reports as `chainleaf check --json` does.

        `problems` lists what contradicts something else. A sound collection has none.
        """
        return interruptibly(self._native.check)

    def indexes(self) -> list[dict[str, Any]]:
        """Its vector indexes, as `chainleaf stats --json` prints them."""
        return self._native.indexes()

    def partitions(self) -> list[dict[str, int]]:
        """The `number` of each partition, its count of `documents` and their `bytes`."""
        return self._native.partitions()

    def repartition(self, partitions: int) -> None:
        """Splits or merges it, while other threads read and write. Ctrl-C abandons that."""
        wanted = count("partitions", partitions)
        abandonably(lambda is_wanted: self._native.repartition(wanted, is_wanted))

    def set_partition_limit(self, limit: int | str | None) -> None:
        """Has a partition split when it passes `limit`, such as "50GiB", or lifts the limit."""
        self._native.set_partition_limit(None if limit is None else size("limit", limit))
