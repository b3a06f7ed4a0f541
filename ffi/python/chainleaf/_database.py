"""An open store."""

import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Literal, Self, TypeAlias, TypeVar, Unpack
from weakref import ref

from . import _native
from ._arguments import Options, Path, milliseconds, optional_count, size
from ._collection import Collection
from ._definition import Definition, Shape
from ._keyspace import Keyspace
from ._waiting import Task, interruptibly, stop_if_cancelled
from .errors import ConflictError, InvalidError, NotFoundError

_Handle: TypeAlias = Collection | Keyspace
_H = TypeVar("_H", bound=_Handle)

_WAIT_STEP_MS = 100
"""How long `Database.refresh` waits before Python can see a signal."""


def open(
    path: Path,
    *,
    memory: int | str = "256MiB",
    threads: int | None = None,
    read_only: bool = False,
    create: bool = True,
    direct_io: bool = False,
    lock_timeout: float = 0,
) -> "Database":
    """Opens the store in the directory `path`, and recovers it if it was not closed.

    Args:
        memory: The store's memory limit, in bytes or as text such as "512MiB".
        threads: How many threads build vector graphs. The default is one per core.
        read_only: Refuse writes. Any number of processes can read a store, beside one that writes
            to it. A reader sees the store as it was at the open, until `Database.refresh`.
        create: Create the store if there is none.
        direct_io: Bypass the operating system's cache when reading and writing pages.
        lock_timeout: How many seconds to wait for another writer to close the store.

    Raises:
        BusyError: This open is for writing, and so is another.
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
        os.fspath(path),
        size("memory", memory),
        threads,
        read_only,
        create,
        direct_io,
        milliseconds("lock_timeout", lock_timeout),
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
        self._handles: dict[int, tuple[ref[_Handle], Callable[[_native.Store], _Handle]]] = {}
        """The live collections and keyspaces, each with the function that opens it in a store."""
        self._lock = threading.RLock()
        """Guards `_handles`, and the replacing of `_native`."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Waits for calls in progress, makes all writes durable, and unlocks the store.

        The store's collections, keyspaces and iterators then raise `ClosedError`.
        """
        interruptibly(self._native.close)

    def collection(
        self, name: str = "default", *, create: bool = True, **shape: Unpack[Shape]
    ) -> Collection:
        """Opens a collection, or creates it if it does not exist.

        Options that are given must match those of an existing collection.

        Args:
            create: Create the collection if there is none.
            dimensions: The length of a vector. If it is omitted, the other index options are
                stored, and the index is created with the first vector.
            metric: "cosine" (the default), "dotproduct" or "euclidean".
            element: How vectors are stored: "float32" (the default), "float16", "int8", "uint8".
            index: "diskann" (the default), "quantizedflat" or "flat".
            quantizer: "spherical" (the default) or "product".
            layout: "compact" (the default) or "packed". See `Collection.set_layout`.
            vector_path: The path of the vector within a document. The default is the
                collection's default path, or that of its only index, or else "/embedding".
            shard_key: A path whose values each get a graph of their own.
            partition_key: One to three paths that decide the partition, in place of the id.
            partitions: How many partitions a new collection starts with.
            policy: A Cosmos DB container's policies: for vectors, indexing, expiry and unique keys.
            change_feed: Turn the change feed on. See `Collection.changes`.

        Raises:
            ConflictError: The collection's index was created with different options.
            InvalidError: The name or an option is invalid, or the partition key or the indexed
                paths differ from the existing collection's.
            NotFoundError: The collection does not exist, and `create` is false or the store is
                read-only.
            TypeError: A keyword is unknown.

        Example:
            >>> books = db.collection("books", dimensions=3, metric="cosine")
        """
        definition = Definition(name, shape)

        # The function must not refer to `self`, or dropping the store would not close it at once.
        def open_in(store: _native.Store) -> Collection:
            try:
                native = definition.open(store, create)
            except NotFoundError as error:
                if name in (names := store.collection_names()):
                    raise
                raise NotFoundError(f"{error}, only {names[:20]}") from None
            return Collection(name, native, definition.index(native))

        return self._open_handle(open_in)

    def _open_handle(self, open_in: Callable[[_native.Store], _H]) -> _H:
        """Opens a collection or a keyspace, which `refresh` will then keep up to date."""
        while True:
            store = self._native
            handle = open_in(store)
            with self._lock:
                if store is self._native:
                    forget = partial(self._handles.pop, id(handle))
                    self._handles[id(handle)] = (ref(handle, forget), open_in)
                    return handle

    def collections(self) -> list[str]:
        """The names of the collections, sorted."""
        return self._native.collection_names()

    def drop_collection(self, name: str) -> None:
        """Deletes a collection with all its documents. Its handles then raise `ClosedError`.

        Raises:
            NotFoundError: There is no such collection.
            ReadOnlyError: The store was opened read-only.
        """
        interruptibly(lambda: self._native.drop_collection(name))

    def rename_collection(self, name: str, new_name: str) -> None:
        """Gives a collection another name, atomically. Its handles then raise `ClosedError`.

        Raises:
            NotFoundError: There is no such collection.
            ConflictError: A collection is already called `new_name`.
            ReadOnlyError: The store was opened read-only.
        """
        interruptibly(lambda: self._native.rename_collection(name, new_name))

    def keyspace(
        self,
        name: str,
        *,
        merge: Literal["append", "counter"] | None = None,
        compression: Literal["none", "lz4", "zstd"] | None = None,
        ttl: float | None = None,
    ) -> Keyspace:
        """Opens a keyspace, or creates it if it does not exist.

        `merge` chooses the merge operator that `Keyspace.merge` uses, and must be given each time
        the keyspace is opened. "append" appends the operand to the value, and "counter" adds it as
        an 8-byte little-endian integer.

        `compression` applies to pages on disk. `ttl` lets keys expire, by default that many seconds
        after they are written, or never if it is `math.inf`. It must first be given when the
        keyspace is created, and rules out `merge`. The keyspace remembers both.

        Raises:
            InvalidError: The name is invalid or reserved, `merge` is not the keyspace's
                operator, or `ttl` is given where keys cannot expire.
            NotFoundError: The keyspace does not exist, and the store is read-only.

        Example:
            >>> edges = db.keyspace("edges", merge="append")
            >>> edges[b"ada"] = b"charles"
            >>> edges.merge(b"ada", b",grace")
            >>> edges[b"ada"]
            b'charles,grace'
        """
        ttl_ms = None if ttl is None else milliseconds("ttl", ttl)
        return self._open_handle(
            lambda store: Keyspace(name, store.keyspace(name, merge, compression, ttl_ms))
        )

    def refresh(self, *, wait: float = 0) -> bool:
        """Brings a read-only store up to date with its writer. Returns whether it had changed.

        Its collections and keyspaces then see every write that had returned. One that the writer
        has dropped keeps its old contents, and so does an iterator that has been started. A
        writable store is always up to date.

        Args:
            wait: How many seconds to wait for a change, if there is none yet.
        """
        deadline_ms = time.monotonic() * 1000 + milliseconds("wait", wait)
        has_changed = False
        while True:
            stop_if_cancelled()
            store, left_ms = self._native, max(0.0, deadline_ms - time.monotonic() * 1000)
            newer = store.refresh(int(min(left_ms, _WAIT_STEP_MS)))
            with self._lock:
                if store is not self._native:
                    # Another thread's refresh may have begun before this call did.
                    deadline_ms, has_changed = 0, True
                elif newer is not None:
                    self._move_to(newer)
                    return True
                elif has_changed or left_ms == 0:
                    return has_changed

    def _move_to(self, store: _native.Store) -> None:
        """Opens every handle again before it changes any, so that an error changes nothing."""
        moved: list[tuple[_Handle, dict[str, object]]] = []
        for handle, open_in in self._handles.copy().values():
            # The writer has dropped it, and has perhaps made another of the same name.
            with suppress(NotFoundError, InvalidError, ConflictError):
                if isinstance(live := handle(), Collection):
                    moved.append((live, live._state_in(store)))
                elif live is not None:
                    moved.append((live, vars(open_in(store))))
        for old, state in moved:
            vars(old).update(state)
        self._native = store

    def sync(self) -> None:
        """Returns once every write so far would survive a power loss."""
        self._native.sync()

    def backup(self, destination: Path, *, base: Path | None = None) -> None:
        """Copies the store into a new directory. Reads and writes can continue meanwhile.

        Args:
            base: An earlier backup on the same file system. Segments that it has are hard-linked,
                not copied. Each backup is still a whole store, and either can be deleted.

        Raises:
            NotFoundError: There is no store at `base`.
            StorageError: The copy could not be written.
            UnreadableError: The store is damaged. Use `chainleaf.salvage` instead.
        """
        earlier = None if base is None else os.fspath(base)
        interruptibly(lambda: self._native.backup(os.fspath(destination), earlier))

    def compact(self) -> None:
        """Rewrites the store's files without deleted data. Reads and writes can continue meanwhile.

        Raises:
            ReadOnlyError: The store was opened read-only.
        """
        interruptibly(self._native.compact)
