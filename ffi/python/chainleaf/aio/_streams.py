"""Async iterators. Cancelling a step loses no row: the next step gives it."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterator, Callable
from functools import cache
from typing import TYPE_CHECKING, Any, TypeVar

from .. import _frames, _native, _results
from .._changes import Change, change_of
from ._calls import Threads

if TYPE_CHECKING:
    import pandas
    import pyarrow

T = TypeVar("T")


class Stream(AsyncIterator[T]):
    """The items of the pages that `fetch` returns, until it returns None."""

    def __init__(self, fetch: Callable[[], list[T] | None], threads: Threads) -> None:
        self._fetch, self._threads = fetch, threads
        self._ready: deque[T] = deque()
        self._pending: asyncio.Task[list[T] | None] | None = None

    async def _fill(self) -> bool:
        """Waits until some items are ready. Returns False at the end."""
        while not self._ready:
            if self._pending is None:
                self._pending = asyncio.create_task(self._threads.run(self._fetch))
                self._pending.add_done_callback(lambda done: done.cancelled() or done.exception())
            pending = self._pending
            await asyncio.wait([pending])
            # Another task may have taken the page meanwhile.
            if pending is self._pending:
                self._pending = None
                if (page := pending.result()) is None:
                    return False
                self._ready.extend(page)
        return True

    async def __anext__(self) -> T:
        if not await self._fill():
            raise StopAsyncIteration
        return self._ready.popleft()


class Results(Stream[Any]):
    """The rows of a query, from a snapshot that is taken when the first row is asked for."""

    def __init__(self, start: Callable[[], _results.Results], threads: Threads) -> None:
        self._started = started = cache(start)
        super().__init__(lambda: started()._next_page(), threads)

    async def to_list(self) -> list[Any]:
        """Returns the rows that are left."""
        return [row async for row in self]

    async def _table(self) -> _native.Table:
        await self._fill()
        table = _native.Table([], self._started()._vector_paths)
        while await self._fill():
            page, self._ready = list(self._ready), deque()
            await self._threads.run(lambda: table.extend(page))  # noqa: B023
        return table

    async def to_pandas(self) -> "pandas.DataFrame":
        """Returns the rows that are left, as a pandas data frame."""
        table = await self._table()
        return await self._threads.run(lambda: _frames.to_pandas(table))

    async def to_arrow(self) -> "pyarrow.Table":
        """Returns the rows that are left, as an Arrow table."""
        table = await self._table()
        return await self._threads.run(lambda: _frames.to_arrow(table))


class Changes(AsyncIterator[Change]):
    """The async form of `chainleaf.Changes`."""

    continuation: str | None
    """The token from which to resume after the changes that have been given so far."""

    _POLL_SECONDS = 0.02

    def __init__(
        self, native: _native.Collection, since: str | None, wait: float, threads: Threads
    ) -> None:
        self._native, self._wait, self._threads = native, wait, threads
        self._ready: deque[tuple[dict[str, Any], str]] = deque()
        self.continuation = since

    async def __anext__(self) -> Change:
        began = time.monotonic()
        while not self._ready:
            changes, end = await self._threads.run(
                lambda: self._native.changes(self.continuation, False)
            )
            self._ready.extend(changes)
            if not changes:
                self.continuation = end
                if time.monotonic() - began >= self._wait:
                    raise StopAsyncIteration
                # It waits on the loop, so that many followers cannot take all the threads.
                await asyncio.sleep(self._POLL_SECONDS)
        fields, self.continuation = self._ready.popleft()
        return change_of(fields, self.continuation)
