"""A collection of documents, with its searches and its change feed."""

import os
from collections.abc import Iterator
from typing import Unpack

from numpy.typing import ArrayLike

from . import _native
from ._arguments import field_list, floats, numbers, optional_count, steps_of
from ._changes import Changes
from ._managing import Managing
from ._reading import Reading
from ._results import Hits, hits_of
from ._search import Tuning, check_keywords, query_of, search_of
from ._waiting import Steps, interruptibly, spread
from ._writing import Writing
from .errors import NotFoundError


class Collection(Reading, Writing, Managing):
    """JSON documents by id, with an index of their vectors. Get one from `Database.collection`.

    Any number of threads can share a collection. Besides the exceptions that each method lists, any
    method can raise `ClosedError` after the store is closed or the collection is dropped,
    `StorageError` if the disk fails, and `UnreadableError` if it reads damaged data. A write
    raises `ReadOnlyError` in a read-only store.
    """

    _QUERIES_PER_CALL = 32

    def __repr__(self) -> str:
        return f"<Collection {self.name!r}>"

    def _search_of(self, k: int, has_vector: bool, tuning: Tuning) -> _native.Search:
        check_keywords(tuning)
        if (fields := field_list(tuning.get("fields"))) is not None:
            paths = list(self._native.vector_paths())
            names = {steps_of(field)[0] if field.startswith("/") else field for field in fields}
            has_vectors = any(steps_of(path)[0] in names for path in paths)
            if tuning.get("with_vectors"):
                fields, has_vectors = fields + paths, True
            tuning = tuning | {"fields": fields, "with_vectors": has_vectors}
        return search_of(k, self.vector_path if has_vector else None, **tuning)

    def _awaits_its_index(self) -> bool:
        return not self._native.vector_paths() and len(self) == 0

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
            fields: The properties that each hit's document has. See `get`.
            with_vectors: Include the indexed vectors in the hits' documents.
            vector_path: The index to search, instead of the one on the handle's `vector_path`.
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
        search, query = self._search_of(k, vector is not None, tuning), query_of(vector)
        try:
            if tuning.get("exact") or tuning.get("group_by"):
                return hits_of(interruptibly(lambda: search.one(self._native, query)))
            return hits_of(search.one(self._native, query))
        except NotFoundError:
            if query is not None and self._awaits_its_index():
                return Hits()
            raise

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
        search = self._search_of(k, True, tuning)
        queries = numbers("vectors", vectors, 2)
        group = 1 if tuning.get("exact") else self._QUERIES_PER_CALL

        def answer(first: int) -> list[Hits]:
            answers = search.each(self._native, floats(queries[first : first + group]))
            return [hits_of(answer) for answer in answers]

        if self._awaits_its_index():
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
        has_vector = vector is not None
        cursor = self._search_of(k, has_vector, tuning).cursor(self._native, query_of(vector))
        return Steps(
            lambda: (
                Hits() if has_vector and self._awaits_its_index() else hits_of(cursor.next_page())
            )
        )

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
