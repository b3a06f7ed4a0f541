"""An open store."""

import os
from typing import Literal, Self, Unpack

from . import _native
from ._arguments import Options, Path, optional_count, size
from ._collection import Collection
from ._definition import Definition, Shape
from ._keyspace import Keyspace
from ._waiting import Task, interruptibly


def open(
    path: Path,
    *,
    memory: int | str = "256MiB",
    threads: int | None = None,
    read_only: bool = False,
    create: bool = True,
    direct_io: bool = False,
) -> "Database":
    """Opens the store in the directory `path`, and recovers it if it was not closed.

    Args:
        memory: The store's limit, in bytes or as text.
        threads: How many build graphs. The default is one for each core.
        read_only: Refuse writes. Any number of processes can read a store that none writes.
        create: Make the store if there is none.
        direct_io: Read and write pages past the operating system's cache.
    """
    threads = optional_count("threads", threads, 1024)
    options = Options(
        os.fspath(path), size("memory", memory), threads, read_only, create, direct_io
    )
    opening = Task(lambda: _native.Store(options))
    try:
        return Database(opening.wait())
    except KeyboardInterrupt:
        Task(lambda: opening.wait().close())
        raise


class Database:
    """A directory of collections and keyspaces under one memory limit. See `open`."""

    def __init__(self, native: _native.Store) -> None:
        self._native = native
        self._pending: dict[str, Shape] = {}
        """What has been said of each index that waits for its first vector."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Waits for calls that are under way, makes everything durable, and unlocks the store.

        Everything that came from it then raises `ClosedError`.
        """
        interruptibly(self._native.close)

    def collection(self, name: str = "default", **shape: Unpack[Shape]) -> Collection:
        """Opens a collection, or creates it. What is said must agree with one that exists.

        Args:
            dimensions: The length of a vector. Without it, the index is made with the first vector,
                and until then what is said of it lasts only while the store is open.
            metric: "cosine" (the default), "dotproduct" or "euclidean".
            element: How vectors are stored: "float32" (the default), "float16", "int8", "uint8".
            index: "diskann" (the default), "quantizedflat" or "flat".
            quantizer: "spherical" (the default) or "product".
            vector_path: Where a document has its vector: the indexed path, or else "/embedding".
            shard_key: A path whose values each get a graph of their own.
            partition_key: One to three paths that decide the partition, in place of the id.
            partitions: How many a new collection starts with.
            policy: A Cosmos DB container's vector and indexing policies.
        """
        definition = Definition(name, self._pending.pop(name, {}) | shape)
        native = definition.open(self._native)
        if not native.indexes():
            self._pending[name] = definition.shape
        return Collection(name, native, definition.index(native))

    def collections(self) -> list[str]:
        """The names of the collections, sorted."""
        return self._native.collection_names()

    def drop_collection(self, name: str) -> None:
        """Deletes a collection with all its documents. Its handles then raise `ClosedError`."""
        self._pending.pop(name, None)
        interruptibly(lambda: self._native.drop_collection(name))

    def keyspace(self, name: str, *, merge: Literal["append", "counter"] | None = None) -> Keyspace:
        """Opens a keyspace, or creates it.

        `merge` says what `Keyspace.merge` does, and must be given each time: append the operand, or
        add it as a little-endian number of 8 bytes.
        """
        return Keyspace(name, self._native.keyspace(name, merge))

    def sync(self) -> None:
        """Returns once every write so far would survive a power loss."""
        self._native.sync()

    def backup(self, destination: Path) -> None:
        """Copies the store into a new directory. Reads and writes go on."""
        interruptibly(lambda: self._native.backup(os.fspath(destination)))

    def compact(self) -> None:
        """Rewrites the store's files without what was deleted. Reads and writes go on."""
        interruptibly(self._native.compact)
