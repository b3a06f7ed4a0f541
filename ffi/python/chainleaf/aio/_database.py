"""The async form of a store."""

import asyncio
from collections.abc import Callable, Generator
from typing import Any, ParamSpec, Self, Unpack

from .. import _database
from .._database import Database as Blocking
from .._definition import Shape
from ._calls import Threads, Wrapper, asynchronous
from ._collection import Collection

P = ParamSpec("P")


class Database(Wrapper[Blocking]):
    """A `chainleaf.Database` whose methods are awaited. Get one from `open`."""

    collections = asynchronous(Blocking.collections)
    sync = asynchronous(Blocking.sync)
    backup = asynchronous(Blocking.backup)
    compact = asynchronous(Blocking.compact)

    refresh = asynchronous(Blocking.refresh, settles=True)
    drop_collection = asynchronous(Blocking.drop_collection, settles=True)
    rename_collection = asynchronous(Blocking.rename_collection, settles=True)

    _is_closed = False

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Waits for calls in progress, and unlocks the store. Cancellation does not stop it."""
        if not self._is_closed:
            try:
                # The store's own threads may all be busy, and a call that waits for one is dropped
                # if it is cancelled.
                await _to_the_end(self.blocking.close)
            finally:
                self._is_closed = True
                self._threads.close()

    async def collection(
        self, name: str = "default", *, create: bool = True, **shape: Unpack[Shape]
    ) -> Collection:
        """Like `chainleaf.Database.collection`."""
        opened = await self._threads.run(
            lambda: self.blocking.collection(name, create=create, **shape), settles=True
        )
        return Collection(opened, self._threads)


async def _to_the_end(call: Callable[[], None]) -> None:
    """Runs `call` on a new thread, and delays any cancellation until it has returned."""
    threads, cancellation = Threads(), None
    task = asyncio.wrap_future(threads.submit(call))
    threads.close()
    while not task.done():
        try:
            await asyncio.wait([task])
        except asyncio.CancelledError as error:
            cancellation = error
    if cancellation is not None:
        raise cancellation from task.exception()
    task.result()


class Opening:
    """A store that is about to be opened. Await it, or use it in `async with`."""

    def __init__(self, open_blocking: Callable[[], Blocking]) -> None:
        self._open_blocking = open_blocking

    async def _open(self) -> Database:
        opened: list[Blocking] = []
        try:
            await _to_the_end(lambda: opened.append(self._open_blocking()))
        except asyncio.CancelledError:
            for database in opened:
                await _to_the_end(database.close)
            raise
        return Database(opened[0], Threads())

    def __await__(self) -> Generator[Any, None, Database]:
        return self._open().__await__()

    async def __aenter__(self) -> Database:
        self._database = await self._open()
        return self._database

    async def __aexit__(self, *_: object) -> None:
        await self._database.close()


def _opener(open_blocking: Callable[P, Blocking]) -> Callable[P, Opening]:
    def open(*arguments: P.args, **keywords: P.kwargs) -> Opening:
        """Like `chainleaf.open`. Await the result, or use it in `async with`.

        If it is cancelled, it closes the store again before it raises `CancelledError`.
        """
        return Opening(lambda: open_blocking(*arguments, **keywords))

    open.__wrapped__ = open_blocking  # type: ignore[attr-defined]
    return open


open = _opener(_database.open)
