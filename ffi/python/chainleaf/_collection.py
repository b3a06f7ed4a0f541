"""Documents with vectors."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, Literal, Unpack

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
from ._changes import Changes
from ._definition import agree
from ._results import Hits, Page, hits_of
from ._rows import BATCH_ROWS, Document, Rows
from ._search import Parameters, Tuning, query_of, search_of
from ._waiting import Steps, abandonably, interruptibly, spread
from .errors import InvalidError, NotFoundError


class Collection:
    """JSON documents by id, with an index of their vectors. Get one from `Database.collection`.

    Any number of threads can share a collection. Besides the exceptions that each method lists, any
    method can raise `ClosedError` after the store is closed or the collection is dropped,
    `StorageError` if the disk fails, and `UnreadableError` if it reads damaged data.
    """

    _QUERIES_PER_CALL = 32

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
        """Returns the document with this id, including its vector, or None if there is none.

        If the collection has a partition key other than the id, pass its value as `partition_key`
        to avoid looking in every partition. For a key of several levels, pass a list.

        Raises:
            InvalidError: `partition_key` does not fit the collection's key, or it was omitted and
                several documents have this id.
            TypeError: `id` is neither a string nor an integer.

        Example:
            >>> books.get("Dune")["year"]
            1965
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
        """Stores documents durably. Each replaces any existing document with the same id.

        Every row is validated first, so if one is invalid, none is stored. The rows are then
        committed in batches of 1,000, so a crash or Ctrl-C can leave just the first batches stored.

        Args:
            documents: Mappings, each with an "id" unless `ids` is given.
            vectors: A matrix whose row i belongs to document i. Omit it if the documents contain
                their own vectors.
            ids: The documents' ids. Without `documents`, each document has only its id and vector.
            atomic: Commit all the rows as one batch.

        Raises:
            InvalidError: A document or a vector is invalid, or the arguments differ in length.
            ConflictError: A document would share a unique key with another, or the index was
                created meanwhile with other options than this handle's.
            ReadOnlyError: The store was opened read-only.
            StorageError: The disk failed or is full. `applied` says whether the failed batch took
                effect. Earlier batches stay committed.

        Example:
            >>> books.upsert([{"id": "Dune", "year": 1965}], vectors=[[0.0, 0.2, 0.8]])
        """
        rows = Rows(documents, vectors, ids, self._index.vector_path)
        planned = None
        if not self._is_indexed and (dimensions := rows.dimensions()) is not None:
            planned = self._plan_index(dimensions)
        batch_rows = max(len(rows.documents), 1) if atomic else BATCH_ROWS
        # Many batches wait for their turn without a second copy of the caller's matrix.
        shares_matrix = rows.vectors is not None and len(rows.documents) > batch_rows
        batches = []
        for documents_of_batch in rows.batches(batch_rows):
            batches.append(self._native.prepare(documents_of_batch, planned))
            if shares_matrix:
                batches[-1].release_vectors(rows.path)
        # The index comes after the checks, so that an invalid row cannot set its dimensions.
        if planned is not None:
            self._add_index(planned)
        for number, batch in enumerate(batches):
            if (
                shares_matrix
                and (matrix := rows.matrix(number * batch_rows, batch_rows)) is not None
            ):
                batch.restore_vectors(rows.path, matrix)
            self._native.upsert(batch)

    def _plan_index(self, dimensions: int) -> Index | None:
        """The index to add for vectors of this length, unless the collection has it already."""
        # Another handle may have made the index, and changed its layout since.
        self._is_indexed = agree(self.name, replace(self._index, layout=None), self.indexes())
        return None if self._is_indexed else replace(self._index, dimensions=dimensions)

    def _ensure_index(self, dimensions: int) -> None:
        if (planned := self._plan_index(dimensions)) is not None:
            self._add_index(planned)

    def _add_index(self, index: Index) -> None:
        interruptibly(lambda: self._native.add_index(index))
        self._is_indexed = True

    def delete(
        self,
        ids: Iterable[Id] | Id | None = None,
        *,
        filter: str | None = None,
        parameters: Parameters | None = None,
        partition_key: object = None,
    ) -> int:
        """Deletes the documents with these ids, or those that match `filter`, and returns how many.

        The deletes are committed in batches of 1,000. An id that does not exist is ignored.

        Raises:
            InvalidError: Both or neither of `ids` and `filter` were given, the filter is invalid,
                or several documents have one of the ids and `partition_key` was omitted.
            ReadOnlyError: The store was opened read-only.

        Example:
            >>> books.delete(filter="c.year < @year", parameters={"@year": 1900})
            1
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

    def search(
        self, vector: ArrayLike | None = None, k: int = 10, **tuning: Unpack[Tuning]
    ) -> Hits:
        """Returns the `k` documents that match best, in order, or fewer if fewer match.

        It ranks by nearness to `vector`, or by BM25 for the words of `text`. Given both, it fuses
        the two rankings, and each hit has its `vector_score` and its `text_score`.

        Args:
            text: Words to look for in the text indexes. See `add_text_index`.
            text_path: The one text index to search. The default adds up the scores of all.
            weights: How much the vector and the text count when fused. The default is (1, 1).
            filter: A condition such as "c.year >= @year".
            parameters: The value of each @name in the filter.
            list_size: The size of the beam search's candidate list. A larger list is slower and has
                higher recall. The default is 10 * k, and at least 100.
            rerank: How many candidates are scored on their full vectors. The default is 5 * k.
            exact: Score every document instead of searching the indexes.
            ids_only: Leave the documents out of the hits.
            group_by: A path such as "/file". Only the best hit for each of its values is returned.

        Raises:
            InvalidError: The vector, the filter or an option is invalid, or the text has over
                1,024 words.
            NotFoundError: The collection has no index on its vector path, or no text index. An
                empty collection that has no vector index yet returns no hits instead.

        Example:
            >>> hits = books.search([0.1, 0.3, 0.7], k=1, filter="c.year >= 1900")
            >>> hits[0].id
            'Dune'
        """
        path = None if vector is None else self._index.vector_path
        search, query = search_of(k, path, **tuning), query_of(vector)
        try:
            if tuning.get("exact") or tuning.get("group_by"):
                return hits_of(interruptibly(lambda: search.one(self._native, query)))
            return hits_of(search.one(self._native, query))
        except NotFoundError:
            if query is not None and self._awaits_its_index():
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
        """Runs `search` for each row of `vectors`, and returns the results in the same order.

        It uses up to `threads` threads, by default one per core. It takes the same keywords as
        `search`, and raises the same exceptions.
        """
        search = search_of(k, self._index.vector_path, **tuning)
        queries = numbers("vectors", vectors, 2)
        group = 1 if tuning.get("exact") else self._QUERIES_PER_CALL

        def answer(first: int) -> list[Hits]:
            answers = search.each(self._native, floats(queries[first : first + group]))
            return [hits_of(answer) for answer in answers]

        if not self._is_indexed and self._awaits_its_index():
            return [Hits() for _ in queries]
        threads = optional_count("threads", threads, 1024) or os.cpu_count() or 1
        answers = spread(answer, range(0, len(queries), group), threads)
        return [hits for some in answers for hits in some]

    def search_pages(
        self, vector: ArrayLike | None = None, k: int = 10, **tuning: Unpack[Tuning]
    ) -> Iterator[Hits]:
        """Iterates over every match of a search, each once, best first, in pages of `k`.

        It takes the same keywords as `search`, and raises the same exceptions.
        """
        path = None if vector is None else self._index.vector_path
        cursor = search_of(k, path, **tuning).cursor(self._native, query_of(vector))
        return Steps(
            lambda: Hits() if path and self._awaits_its_index() else hits_of(cursor.next_page())
        )

    def query(self, sql: str, parameters: Parameters | None = None) -> Iterator[Any]:
        """Runs a query in Cosmos DB's SQL on a snapshot taken now, and iterates over its rows.

        Raises:
            InvalidError: The query is invalid or unsupported, or a parameter is missing.

        Example:
            >>> list(books.query("SELECT VALUE c.id FROM c WHERE c.year > @y", {"@y": 1900}))
            ['Dune']
        """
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
        """Returns up to `size` rows of a query, from the start or from a page's `continuation`.

        A page of an ordered or grouped query has `size` rows, unless it is the last or would take
        over 32 MiB. A query that has DISTINCT and no order returns all its rows in one page.

        Raises:
            InvalidError: The query is invalid, or the continuation is not valid for it.
        """
        rows = _native.Rows(self._native, sql, parameters, count("size", size), continuation)
        page = Page(rows=[], continuation=None)
        for some in iter(rows.next_page, None):
            page.rows += some
            page.continuation = rows.continuation()
            if page.rows and page.continuation:
                break
        return page

    def add_text_index(self, path: str, language: str = "en-US") -> None:
        """Indexes the words of the string at `path`, or of the strings in an array there.

        It returns once the existing documents are indexed, and does nothing if the index exists.

        Args:
            language: "en-US", "de-DE", "es-ES", "fr-FR", "it-IT", "pt-PT" or "pt-BR", which decides
                the stemming and the stop words. "plain" has neither, and suits identifiers.

        Raises:
            InvalidError: The path or the language is invalid.
            ConflictError: The path has a text index in another language.
            ReadOnlyError: The store was opened read-only.

        Example:
            >>> books.add_text_index("/id")
            >>> books.search(text="dunes")[0].id
            'Dune'
        """
        interruptibly(lambda: self._native.add_text_index(path, language))

    def drop_text_index(self, path: str) -> None:
        """Drops the text index on `path`. The documents keep their text.

        Raises:
            NotFoundError: The path has no text index.
            ReadOnlyError: The store was opened read-only.
        """
        interruptibly(lambda: self._native.drop_text_index(path))

    def text_indexes(self) -> list[dict[str, Any]]:
        """Returns each text index's `path` and `language`, and its `documents` and `words`."""
        return self._native.text_indexes()

    def set_default_ttl(self, seconds: int | None) -> None:
        """Makes documents expire this long after their last write. None turns expiry off.

        A document's own `ttl` property overrides the default. In either place, -1 means never.

        Raises:
            InvalidError: `seconds` is neither -1 nor from 1 to 2,147,483,647.
            ReadOnlyError: The store was opened read-only.
        """
        checked = seconds if seconds in (None, -1) else optional_count("seconds", seconds)
        interruptibly(lambda: self._native.set_default_ttl(checked))

    def enable_change_feed(self, retention: int | None = None) -> None:
        """Turns the change feed on. It keeps each delete for `retention` seconds, or for 7 days.

        Raises:
            InvalidError: The feed is on with another retention.
            ReadOnlyError: The store was opened read-only.
        """
        seconds = optional_count("retention", retention)
        interruptibly(lambda: self._native.enable_change_feed(seconds))

    def disable_change_feed(self) -> None:
        """Turns the change feed off. Its tokens are refused from then on."""
        interruptibly(self._native.disable_change_feed)

    def latest_change_token(self) -> str:
        """Returns the token from which `changes` gives only what is written after this call."""
        return self._native.latest_change_token()

    def changes(self, since: str | None = None, *, wait: float = 0) -> Changes:
        """Iterates over the documents that were written or deleted, oldest change first.

        A document that was written several times appears once, as it is now.

        Args:
            since: The `continuation` of an earlier change or iterator. The default is the start.
            wait: How many seconds to wait for each further change. `math.inf` waits for ever.

        Raises:
            NotFoundError: The change feed is not on.
            InvalidError: `since` is damaged, or is from another feed.
            ConflictError: The feed has forgotten deletes after `since`. Read it from the start.

        Example:
            >>> books.enable_change_feed()
            >>> [change.id for change in books.changes()]
            ['Dune']
        """
        return Changes(self._native, since, wait)

    def set_layout(self, layout: Literal["compact", "packed"]) -> None:
        """Changes the layout of the vector index.

        The packed layout makes searches faster, and takes more than twice the disk. Searches and
        writes go on while the change is made in the background, and `catch_up` waits for it.

        Raises:
            InvalidError: The layout is unknown, or the index has no graph.
            NotFoundError: The collection has no vector index yet.
        """
        interruptibly(lambda: self._native.set_layout(self._index.vector_path, layout))
        self._index = replace(self._index, layout=None)

    def catch_up(self) -> None:
        """Waits until background linking has applied every write to the graph.

        Searches see all writes without this call, but are faster after it. If the background work
        failed, this raises its error.
        """
        while not self._native.catch_up():
            pass

    def check(self) -> dict[str, Any]:
        """Reads every document and index entry, and reports as `chainleaf check --json` does.

        The report's `problems` lists the inconsistencies found. A healthy collection has none.
        """
        return interruptibly(self._native.check)

    def indexes(self) -> list[dict[str, Any]]:
        """Returns the collection's vector indexes, as `chainleaf stats --json` prints them."""
        return self._native.indexes()

    def partitions(self) -> list[dict[str, int]]:
        """Returns each partition's `number`, its count of `documents`, and their `bytes`."""
        return self._native.partitions()

    def repartition(self, partitions: int) -> None:
        """Splits or merges the collection into this many partitions.

        Other threads can read and write meanwhile. Ctrl-C cancels the change.

        Raises:
            InvalidError: `partitions` is not from 1 to 1,024.
            ReadOnlyError: The store was opened read-only.
            StorageError: The disk failed, or has no space for a second copy of the documents.
        """
        wanted = count("partitions", partitions)
        abandonably(lambda is_wanted: self._native.repartition(wanted, is_wanted))

    def set_partition_limit(self, limit: int | str | None) -> None:
        """Makes a partition split in the background when it grows past `limit`, such as "50GiB".

        None removes the limit.

        Raises:
            InvalidError: `limit` is not a valid size.
            ReadOnlyError: The store was opened read-only.
        """
        self._native.set_partition_limit(None if limit is None else size("limit", limit))
