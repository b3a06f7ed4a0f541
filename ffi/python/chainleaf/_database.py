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
        memory: The store's memory limit, in bytes or as text such as "512MiB".
        threads: How many threads build vector graphs. The default is one per core.
        read_only: Refuse writes. Any number of processes can read a store while none writes to it.
        create: Create the store if there is none.
        direct_io: Bypass the operating system's cache when reading and writing pages.

    Raises:
        BusyError: The store is open elsewhere, and either that open or this one is for writing.
        NotFoundError: There is no store at `path`, and `create` is false or `read_only` is true.
        InvalidError: An option is invalid.
        UnreadableError: The store is damaged, or has the format of a later release.
        StorageError: The directory cannot be read or written.

    Example:
        >>> with chainleaf.open("books.db", memory="512MiB") as db:
        ...     books = db.collection("books")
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
    """A directory of collections and keyspaces under one memory limit. See `open`.

    Besides the exceptions that each method lists, a method can raise `ClosedError` after `close`,
    `StorageError` if the disk fails, and `UnreadableError` if it reads damaged data.
    """

    def __init__(self, native: _native.Store) -> None:
        self._native = native
        self._pending: dict[str, Shape] = {}
        """The options of each index that will be created when its first vector is stored."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Waits for calls in progress, makes all writes durable, and unlocks the store.

        The store's collections, keyspaces and iterators then raise `ClosedError`.
        """
        interruptibly(self._native.close)

    def collection(self, name: str = "default", **shape: Unpack[Shape]) -> Collection:
        """Opens a collection, or creates it if it does not exist.

        Options that are given must match those of an existing collection.

        Args:
            dimensions: The length of a vector. If it is omitted, the index is created when the
                first vector is stored. Until then, the other index options are not saved, and are
                forgotten when the store is closed.
            metric: "cosine" (the default), "dotproduct" or "euclidean".
            element: How vectors are stored: "float32" (the default), "float16", "int8", "uint8".
            index: "diskann" (the default), "quantizedflat" or "flat".
            quantizer: "spherical" (the default) or "product".
            layout: "compact" (the default) or "packed". See `Collection.set_layout`.
            vector_path: The path of the vector within a document. The default is the path of the
                collection's only index, or else "/embedding".
            shard_key: A path whose values each get a graph of their own.
            partition_key: One to three paths that decide the partition, in place of the id.
            partitions: How many partitions a new collection starts with.
            policy: A Cosmos DB container's policies: for vectors, indexing, expiry and unique keys.
            change_feed: Turn the change feed on. See `Collection.changes`.

        Raises:
            ConflictError: The collection's index was created with different options.
            InvalidError: The name or an option is invalid, or the partition key or the indexed
                paths differ from the existing collection's.
            NotFoundError: The collection does not exist, and the store is read-only.
            TypeError: A keyword is unknown.

        Example:
            >>> books = db.collection("books", dimensions=3, metric="cosine")
        """
        pending = self._pending.pop(name, {})
        if "layout" in pending and self._native.collection(name, None).indexes():
            # The index has been made with that layout, and may have been given another since.
            del pending["layout"]
        definition = Definition(name, pending | shape)
        native = definition.open(self._native)
        if not native.indexes():
            self._pending[name] = definition.shape
        return Collection(name, native, definition.index(native))

    def collections(self) -> list[str]:
        """The names of the collections, sorted."""
        return self._native.collection_names()

    def drop_collection(self, name: str) -> None:
        """Deletes a collection with all its documents. Its handles then raise `ClosedError`.

        Raises:
            NotFoundError: There is no such collection.
            ReadOnlyError: The store was opened read-only.
        """
        self._pending.pop(name, None)
        interruptibly(lambda: self._native.drop_collection(name))

    def keyspace(self, name: str, *, merge: Literal["append", "counter"] | None = None) -> Keyspace:
        """Opens a keyspace, or creates it if it does not exist.

        `merge` chooses the merge operator that `Keyspace.merge` uses, and must be given each time
        the keyspace is opened. "append" appends the operand to the value, and "counter" adds it as
        an 8-byte little-endian integer.

        Raises:
            InvalidError: The name is invalid or reserved, or `merge` is not the keyspace's
                operator.
            NotFoundError: The keyspace does not exist, and the store is read-only.

        Example:
            >>> edges = db.keyspace("edges", merge="append")
            >>> edges[b"ada"] = b"charles"
            >>> edges.merge(b"ada", b",grace")
            >>> edges[b"ada"]
            b'charles,grace'
        """
        return Keyspace(name, self._native.keyspace(name, merge))

    def sync(self) -> None:
        """Returns once every write so far would survive a power loss."""
        self._native.sync()

    def backup(self, destination: Path) -> None:
        """Copies the store into a new directory. Reads and writes can continue meanwhile.

        Raises:
            StorageError: The copy could not be written.
            UnreadableError: The store is damaged. Use `chainleaf.salvage` instead.
        """
        interruptibly(lambda: self._native.backup(os.fspath(destination)))

    def compact(self) -> None:
        """Rewrites the store's files without deleted data. Reads and writes can continue meanwhile.

        Raises:
            ReadOnlyError: The store was opened read-only.
        """
        interruptibly(self._native.compact)
