"""The methods of a collection that change its indexes and its settings."""

from dataclasses import replace
from typing import Any, Literal, Unpack, cast

from ._arguments import Index, count, optional_count, size
from ._definition import Definition, IndexShape, Shape, as_planned
from ._handle import Handle
from ._waiting import abandonably, interruptibly, stop_if_cancelled
from .errors import InvalidError


class Managing(Handle):
    def add_index(self, path: str, dimensions: int, **shape: Unpack[IndexShape]) -> None:
        """Adds a vector index on `path`. It does nothing if the same index exists.

        The options are those of `Database.collection`. Vectors that the documents already have at
        `path` are indexed in the background, and searches find them meanwhile. If the collection
        had one index and no default, that index becomes the default.

        Raises:
            InvalidError: The path or an option is invalid.
            ConflictError: The path has an index with other options.

        Example:
            >>> books.add_index("/cover", 512, metric="euclidean")
        """
        if unknown := shape.keys() - IndexShape.__optional_keys__:
            raise TypeError(f"add_index() got an unexpected keyword argument {min(unknown)!r}")
        length = count("dimensions", dimensions, 4096)
        definition = Definition(
            self.name, cast(Shape, shape) | {"vector_path": path, "dimensions": length}
        )
        earlier = list(self._native.vector_paths())
        self._add_index(as_planned(definition.index(self._native), self._native))
        if not earlier and self._index == Index("/embedding"):
            self._index = Index(path)

    def drop_index(self, path: str) -> None:
        """Drops the vector index on `path`. The documents keep its vectors, as plain lists.

        Raises:
            NotFoundError: The path has no vector index.
        """
        self._drop_index(path)
        if path == self.vector_path:
            default = self.default_vector_path()
            self._index = Index(default) if default else replace(self._index, dimensions=None)

    def _drop_index(self, path: str) -> None:
        interruptibly(lambda: self._native.drop_index(path))

    def default_vector_path(self) -> str | None:
        """Returns the path that `set_default_vector_path` has stored."""
        return self._native.default_vector_path()

    def set_default_vector_path(self, path: str) -> None:
        """Makes `path` the `vector_path` of this handle, and of those opened later that name none.

        The choice is stored, and also applies to Rust, C and the command line.

        Raises:
            NotFoundError: The path has no vector index.
        """
        self._set_default(path)
        if path != self.vector_path:
            self._index = Index(path)

    def set_budget(self, request_units_per_second: float | None) -> None:
        """Limits the collection's rate of work in this process. None lifts the limit.

        It lasts until the store is closed or the collection is renamed.
        A call that finds the budget overdrawn raises `ThrottledError`, whose `retry_after` says how
        long to wait. A hit list's `stats` shows what a search costs.
        """
        rate = request_units_per_second
        if rate is not None and not 0 < rate < float("inf"):
            raise InvalidError(f"request_units_per_second must be over 0 and finite, not {rate}")
        self._native.set_budget(rate)
        self._budget = rate

    def indexes(self) -> list[dict[str, Any]]:
        """Returns the collection's vector indexes, as `chainleaf stats --json` prints them."""
        return self._native.indexes()

    def set_layout(self, layout: Literal["compact", "packed"]) -> None:
        """Changes the layout of the vector index.

        The packed layout makes searches faster, and takes more than twice the disk. Searches and
        writes go on while the change is made in the background, and `catch_up` waits for it.

        Raises:
            InvalidError: The layout is unknown, or the index has no graph.
            NotFoundError: The collection has no vector index yet.
        """
        interruptibly(lambda: self._native.set_layout(self.vector_path, layout))
        self._index = replace(self._index, layout=None)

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

    def enable_change_feed(self, *, retention: int | None = None) -> None:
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

    def catch_up(self) -> None:
        """Waits until background linking has applied every write to the graph.

        Searches see all writes without this call, but are faster after it. If the background work
        failed, this raises its error.
        """
        while not self._native.catch_up():
            stop_if_cancelled()

    def check(self) -> dict[str, Any]:
        """Reads every document and index entry, and reports as `chainleaf check --json` does.

        The report's `problems` lists the inconsistencies found. A healthy collection has none.
        """
        return interruptibly(self._native.check)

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
