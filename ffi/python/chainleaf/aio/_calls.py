"""Runs blocking calls on threads, and passes cancellation on to them."""

import asyncio
import contextvars
import functools
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

from .._waiting import caller_waits
from ..errors import ClosedError

T = TypeVar("T")
B = TypeVar("B")
P = ParamSpec("P")

THREADS_MAX = 32
"""Writers share syncs and readers wait for the disk, so it pays to have more threads than cores."""


class Threads:
    """The threads of one store. They are apart from the loop's own, which others may fill."""

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(THREADS_MAX, thread_name_prefix="chainleaf")
        self._is_closed = False

    def close(self) -> None:
        self._is_closed = True
        self._pool.shutdown(wait=False)

    def submit(self, call: Callable[[], T]) -> Future[T]:
        if self._is_closed:
            raise ClosedError("the store has been closed")
        return self._pool.submit(call)

    async def run(self, call: Callable[[], T], *, settles: bool = False) -> T:
        """If cancelled, it tells `call` to stop. With `settles`, it then waits until it has."""
        is_wanted = True
        context = contextvars.copy_context()
        context.run(caller_waits.set, lambda: is_wanted)
        job = self.submit(lambda: context.run(call))
        outcome = asyncio.wrap_future(job)
        # Nobody retrieves the error of a call that was abandoned.
        outcome.add_done_callback(lambda done: done.cancelled() or done.exception())
        try:
            await asyncio.wait([outcome])
        except asyncio.CancelledError:
            is_wanted = False
            if not job.cancel() and settles:
                while not outcome.done():
                    with suppress(asyncio.CancelledError):
                        await asyncio.wait([outcome])
            raise
        return outcome.result()


class Wrapper(Generic[B]):
    def __init__(self, blocking: B, threads: Threads) -> None:
        self.blocking = blocking
        """The blocking form of this object, for code that runs on a thread of its own."""
        self._threads = threads


def asynchronous(
    method: Callable[Concatenate[B, P], T], *, settles: bool = False
) -> Callable[Concatenate[Wrapper[B], P], Coroutine[Any, Any, T]]:
    """The async form of a blocking method. A method that changes anything `settles`."""

    @functools.wraps(method)
    async def call(self: Wrapper[B], /, *arguments: P.args, **keywords: P.kwargs) -> T:
        bound = functools.partial(method, self.blocking, *arguments, **keywords)
        return await self._threads.run(bound, settles=settles)

    return call
