"""The async form of a batch."""

import functools
import threading
from collections import deque
from collections.abc import Awaitable, Callable, Generator
from typing import Any, Concatenate, NoReturn, ParamSpec, Self

from .._batch import Batch as Blocking
from ._calls import Threads

P = ParamSpec("P")


class _Added:
    def __init__(self, batch: "Batch") -> None:
        self._batch = batch

    def __await__(self) -> Generator[Any, None, None]:
        return self._batch._threads.run(self._batch._add_queued, settles=True).__await__()


def _queued(
    method: Callable[Concatenate[Blocking, P], None],
) -> Callable[Concatenate["Batch", P], Awaitable[None]]:
    @functools.wraps(method)
    def add(self: "Batch", /, *arguments: P.args, **keywords: P.kwargs) -> Awaitable[None]:
        self._blocking._pending()
        self._queue.append(functools.partial(method, self._blocking, *arguments, **keywords))
        return _Added(self)

    return add


class Batch:
    """A `chainleaf.Batch` for `async with`.

    Await each method, which reads its arguments then. A call that is not awaited is not lost: its
    arguments are read with the next one that is, or at the commit.
    """

    upsert = _queued(Blocking.upsert)
    insert = _queued(Blocking.insert)
    replace = _queued(Blocking.replace)
    update = _queued(Blocking.update)
    patch = _queued(Blocking.patch)
    delete = _queued(Blocking.delete)

    def __init__(self, blocking: Blocking, threads: Threads) -> None:
        self._blocking, self._threads = blocking, threads
        self._queue: deque[Callable[[], None]] = deque()
        self._adding = threading.Lock()

    @property
    def version(self) -> int | None:
        return self._blocking.version

    @property
    def deleted(self) -> int:
        return self._blocking.deleted

    def _add_queued(self) -> None:
        with self._adding:
            while self._queue:
                self._queue.popleft()()

    def _commit(self) -> None:
        self._add_queued()
        self._blocking._commit()

    def __enter__(self) -> NoReturn:
        raise TypeError("this batch belongs to an async collection; write `async with`")

    def __exit__(self, *_: object) -> None: ...

    async def __aenter__(self) -> Self:
        self._blocking._pending()
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None:
                await self._threads.run(self._commit, settles=True)
        finally:
            self._blocking._operations = None
