"""The client's side of a cluster."""

import os
import secrets
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Self, Unpack

from distributed import Client

from .. import _collection, _native
from .._arguments import Index, Options, Path, count, optional_count, size
from .._definition import Definition, Shape
from .._rows import Rows
from ..errors import InvalidError, NotFoundError
from . import _ingest, _worker
from ._dispatcher import Dispatcher, all_of

if TYPE_CHECKING:
    from dask.array import Array
    from dask.dataframe import DataFrame


def open(
    client: Client,
    path: Path,
    *,
    memory: int | str = "256MiB",
    threads: int | None = None,
    direct_io: bool = False,
    timeout: float = 60,
) -> "Database":
    """Opens the store in the directory `path`, which every worker must see at that same path.

    Args:
        memory: Each worker's memory limit, shared by all its partitions.
        threads: How many threads build vector graphs on each worker. The default is the Dask
            worker's thread count.
        direct_io: Bypass the operating system's cache when reading and writing pages.
        timeout: How many seconds a request tries to reach a partition before it raises
            `UnreachableError`. Time spent queued behind a worker's other tasks does not count.

    Raises:
        InvalidError: `client` is asynchronous, or an option is invalid.
    """
    if client.asynchronous:
        raise InvalidError("the Dask client must not be asynchronous")
    threads = optional_count("threads", threads, 1024)
    options = Options(os.path.abspath(path), size("memory", memory), threads, direct_io=direct_io)
    return Database(Dispatcher(client, options, timeout))


def _connect(dispatcher: Dispatcher, name: str) -> _native.Collection:
    def exchange(messages: list[tuple[int, bytes]]) -> list[bytes]:
        return dispatcher.run(
            all_of(dispatcher.deliver((name, number), message) for number, message in messages)
        )

    return _native.connect(
        dispatcher.run(dispatcher.describe(name)), exchange, secrets.randbits(127)
    )


class Collection(_collection.Collection):
    """A `chainleaf.Collection` on a cluster.

    There is no snapshot across pages: each page of a search or a query reads the partitions'
    current state. `repartition`, `check`, and adding or dropping an index need exclusive use of the
    store, so other requests wait while they run. Any request can raise `UnreachableError`, or
    `ConflictError` if another client has repartitioned the collection since it was opened.
    """

    _QUERIES_PER_CALL = 256

    def __init__(
        self, name: str, native: _native.Collection, index: Index, dispatcher: Dispatcher
    ) -> None:
        super().__init__(name, native, index)
        self._dispatcher = dispatcher

    def ingest(
        self,
        documents: "DataFrame | None" = None,
        vectors: "Array | None" = None,
        *,
        first_id: int = 0,
    ) -> int:
        """Upserts a Dask data frame, a Dask array, or both, in parallel. Returns the row count.

        A frame must have a column `id`. Its vectors are in the column that the vector path names,
        or in an array with the same chunks. With only an array, the ids count up from `first_id`.
        Chunks are written in any order. After a failure, some may be stored, and it is safe to
        repeat the call.

        Each chunk is computed separately, so a step that several share, such as a shuffle, may run
        many times. Call `persist()` first if that step is costly or not deterministic.

        Raises:
            InvalidError: A row is invalid, or the frame's chunks do not match the array's.
            UnreachableError: A partition could not be reached within the timeout.
        """
        chunks = _ingest.chunks(documents, vectors, first_id, self._index.vector_path)
        if not self._has_index(self.vector_path):
            client = self._dispatcher.client
            probes = (
                client.submit(Rows.dimensions, client.compute(chunk)).result() for chunk in chunks
            )
            dimensions = next(filter(None, probes), None)
            if dimensions and (planned := self._plan_index(self.vector_path, dimensions)):
                self._add_index(planned)
        partitions = len(self.partitions())
        rows = self._dispatcher.run(
            _ingest.ingest(
                self._dispatcher, self.name, self._native.routing_state(), partitions, chunks
            )
        )
        # As a side effect, this updates the client's next ordinal, which orders later inserts.
        self.partitions()
        return rows

    def _change(self, work: Callable[..., None], *arguments: object) -> None:
        """Has one worker change the collection while it has the store to itself."""
        self._dispatcher.run(self._dispatcher.administer(work, self.name, *arguments))
        self._native = _connect(self._dispatcher, self.name)

    def _create_index(self, index: Index) -> None:
        self._change(_worker.add_index, index)

    def _drop_index(self, path: str) -> None:
        self._change(_worker.drop_index, path)

    def _set_default(self, path: str) -> None:
        self._change(_worker.set_default_vector_path, path)

    def add_text_index(self, path: str, language: str = "en-US") -> None:
        """Adds a text index, on one worker, unless the collection has it."""
        made = [(index["path"], index["language"]) for index in self.text_indexes()]
        if (path, language) not in made:
            self._change(_worker.add_text_index, path, language)

    def drop_text_index(self, path: str) -> None:
        """Drops a text index, on one worker."""
        self._change(_worker.drop_text_index, path)

    def repartition(self, partitions: int) -> None:
        """Splits or merges the collection, on one worker. Other clients must then reopen it."""
        self._change(_worker.repartition, count("partitions", partitions))

    def check(self) -> dict[str, Any]:
        return self._dispatcher.run(self._dispatcher.administer(_worker.check, self.name))


class Database:
    """A store that a cluster serves. Get one from `chainleaf.dask.open`."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Closes the store on every worker. They reopen it if another client is still using it."""
        self._dispatcher.close()

    def rebalance(self) -> None:
        """Redistributes the partitions among the workers. Call it after workers have joined."""
        self._dispatcher.run(self._dispatcher.release())

    def collection(self, name: str = "default", **shape: Unpack[Shape]) -> Collection:
        """Like `chainleaf.Database.collection`. The default is one partition per worker."""
        if shape.get("change_feed"):
            raise InvalidError("a collection on a cluster cannot have a change feed")
        dispatcher, native = self._dispatcher, None
        partitions = shape.get("partitions") or max(len(dispatcher.run(dispatcher.workers())), 1)
        definition = Definition(name, shape | {"partitions": partitions})
        with suppress(NotFoundError):
            native = _connect(dispatcher, name)
        if native is None or shape.get("policy") or _lacks(native, definition.index(native)):
            dispatcher.run(dispatcher.administer(_worker.define, definition))
            native = _connect(dispatcher, name)
        if definition.key_paths() not in (None, native.partition_key()):
            raise InvalidError(
                f"collection {name!r} was made with the partition key {native.partition_key()}"
            )
        return Collection(name, native, definition.index(native), dispatcher)


def _lacks(native: _native.Collection, index: Index) -> bool:
    return index.dimensions is not None and all(
        other["path"] != index.vector_path for other in native.indexes()
    )
