"""The client's side of a cluster."""

import os
import secrets
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Self, Unpack

from distributed import Client

from .. import _collection, _native
from .._arguments import Index, Options, Path, count, optional_count, size
from .._definition import Definition, Shape
from .._rows import Rows
from ..errors import InvalidError, NotFoundError
from . import _ingest, _worker
from ._post import Post, all_of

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
    """A store in the directory `path`, which every worker of `client` must see by that name.

    Args:
        memory: The limit of each worker, for all its partitions.
        threads: How many build graphs on each worker. The default is the worker's own number.
        direct_io: Read and write pages past the operating system's cache.
        timeout: How many seconds a request tries to reach a partition, before `UnreachableError`.
            Its wait behind a worker's other tasks does not count.
    """
    if client.asynchronous:
        raise InvalidError("the Dask client must not be asynchronous")
    threads = optional_count("threads", threads, 1024)
    options = Options(os.path.abspath(path), size("memory", memory), threads, direct_io=direct_io)
    return Database(Post(client, options, timeout))


def _connect(post: Post, name: str) -> _native.Collection:
    def exchange(letters: list[tuple[int, bytes]]) -> list[bytes]:
        return post.run(all_of(post.deliver((name, number), letter) for number, letter in letters))

    return _native.connect(post.run(post.outline(name)), exchange, secrets.randbits(127))


class Collection(_collection.Collection):
    """A `chainleaf.Collection` on a cluster.

    Each page of a search or a query reads the partitions as they then are. `repartition` and
    `check` take the whole store from the workers for as long as they run.
    """

    _QUERIES_A_CALL = 256

    def __init__(self, name: str, native: _native.Collection, index: Index, post: Post) -> None:
        super().__init__(name, native, index)
        self._post = post

    def ingest(
        self,
        documents: "DataFrame | None" = None,
        vectors: "Array | None" = None,
        *,
        first_id: int = 0,
    ) -> int:
        """Upserts a Dask data frame, a Dask array, or both, in parallel, and counts the rows.

        A frame has a column `id`. Its vectors are in the column that the vector path names, or in
        an array with the same chunks. The rows of an array alone are numbered from `first_id`.
        Chunks go in any order. After a failure some are stored, and the call can be made again.

        Each chunk is computed by itself, so a step that several share, such as a shuffle, may run
        many times. Call `persist()` first if it is costly, or can come out differently each time.
        """
        chunks = _ingest.chunks(documents, vectors, first_id, self._index.vector_path)
        if not self._is_indexed:
            client = self._post.client
            probes = (
                client.submit(Rows.dimensions, client.compute(chunk)).result() for chunk in chunks
            )
            if dimensions := next(filter(None, probes), None):
                self._ensure_index(dimensions)
        partitions = len(self.partitions())
        rows = self._post.run(
            _ingest.ingest(self._post, self.name, self._native.stationery(), partitions, chunks)
        )
        # This also brings the client's order of insertion up to date.
        self.partitions()
        return rows

    def _add_index(self, index: Index) -> None:
        self._post.run(self._post.administer(_worker.add_index, self.name, index))
        self._native = _connect(self._post, self.name)

    def repartition(self, partitions: int) -> None:
        """Splits or merges it, on one worker. Other clients must then open it again."""
        wanted = count("partitions", partitions)
        self._post.run(self._post.administer(_worker.repartition, self.name, wanted))
        self._native = _connect(self._post, self.name)

    def check(self) -> dict[str, Any]:
        return self._post.run(self._post.administer(_worker.check, self.name))


class Database:
    """A store that a cluster serves. `chainleaf.dask.open` makes one."""

    def __init__(self, post: Post) -> None:
        self._post = post

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Has the workers close the store. If another client is using it, they open it again."""
        self._post.close()

    def rebalance(self) -> None:
        """Shares the partitions out afresh, as is worth doing after workers have joined."""
        self._post.run(self._post.release())

    def collection(self, name: str = "default", **shape: Unpack[Shape]) -> Collection:
        """As `chainleaf.Database.collection`. By default there is a partition for each worker."""
        post, native = self._post, None
        partitions = shape.get("partitions") or max(len(post.run(post.workers())), 1)
        definition = Definition(name, shape | {"partitions": partitions})
        with suppress(NotFoundError):
            native = _connect(post, name)
        if native is None or shape.get("policy") or _lacks(native, definition.index(native)):
            post.run(post.administer(_worker.define, definition))
            native = _connect(post, name)
        if definition.key_paths() not in (None, native.partition_key()):
            raise InvalidError(
                f"collection {name!r} was made with the partition key {native.partition_key()}"
            )
        return Collection(name, native, definition.index(native), post)


def _lacks(native: _native.Collection, index: Index) -> bool:
    return index.dimensions is not None and all(
        other["path"] != index.vector_path for other in native.indexes()
    )
