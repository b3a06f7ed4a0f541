"""Lets Ctrl-C interrupt the wait for a native call that never checks for signals, and lets
asyncio cancel a call.

`KeyboardInterrupt` can be raised between any two instructions of the main thread. That can leave
the lock of a `threading.Condition` in the wrong state, and so break `Thread.start`, futures and
pools, which use one. So this module uses only the low-level thread and lock of `_thread`, whose
operations are atomic.
"""

import _thread
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from typing import Generic, Self, TypeVar

T = TypeVar("T")
U = TypeVar("U")

caller_waits: ContextVar[Callable[[], bool]] = ContextVar("caller_waits", default=lambda: True)
"""Whether the asyncio task that made the current call has not been cancelled."""


class Cancelled(BaseException):
    """Ends a call whose asyncio task has been cancelled."""


def stop_if_cancelled() -> None:
    if not caller_waits.get()():
        raise Cancelled


class Task(Generic[T]):
    """Runs a call on a new thread, or on the current thread if none can be started."""

    def __init__(self, call: Callable[[], T]) -> None:
        self._result: list[T] = []
        self._error: BaseException | None = None
        self._running = _thread.allocate_lock()
        self._running.acquire()
        if not sys.is_finalizing():
            with suppress(RuntimeError):
                _thread.start_new_thread(self._run, (call,))
                return
        self._run(call)

    def _run(self, call: Callable[[], T]) -> None:
        try:
            self._result.append(call())
        except BaseException as error:
            self._error = error
        self._running.release()

    def wait(self) -> T:
        """Returns the call's result or raises its error. Safe to repeat after an interrupt."""
        while not self._result and self._error is None:
            # Poll, since a signal that is delivered to another thread does not wake this one.
            self._running.acquire(timeout=0.1)
        if self._error is not None:
            raise self._error
        return self._result[0]


def _handles_signals() -> bool:
    return threading.get_ident() == threading.main_thread().ident


def interruptibly(call: Callable[[], T]) -> T:
    """Runs `call`. After an interrupt it continues in the background, and `close` waits for it."""
    return Task(call).wait() if _handles_signals() else call()


def abandonably(call: Callable[[Callable[[], bool]], T]) -> T:
    """Like `interruptibly`, but passes `call` a function that returns False after an interrupt."""
    is_wanted, waits = True, caller_waits.get()
    try:
        return interruptibly(lambda: call(lambda: is_wanted and waits()))
    finally:
        is_wanted = False


def stoppably(call: Callable[[Callable[[], bool]], T]) -> T:
    """Like `abandonably`, but waits for `call` to clean up, unless interrupted a second time."""
    is_wanted = True
    task = Task(lambda: call(lambda: is_wanted))
    try:
        return task.wait()
    finally:
        is_wanted = False
        with suppress(Exception):
            task.wait()


def spread(call: Callable[[T], U], items: Sequence[T], threads: int) -> list[U]:
    """Maps `call` over `items` on up to `threads` threads. An error or an interrupt stops all."""
    results: dict[int, U] = {}
    places = iter(range(len(items)))
    is_wanted, waits = True, caller_waits.get()

    def work() -> None:
        nonlocal is_wanted
        try:
            while is_wanted and waits() and (place := next(places, None)) is not None:
                results[place] = call(items[place])
        except BaseException:
            is_wanted = False
            raise

    try:
        for worker in [Task(work) for _ in range(min(threads, len(items)))]:
            worker.wait()
    finally:
        is_wanted = False
    stop_if_cancelled()
    return [results[place] for place in range(len(items))]


class Steps(Generic[T]):
    """Yields the results of `call` until one is empty. An interrupt never loses a result."""

    def __init__(self, call: Callable[[], T]) -> None:
        self._call = call
        self._pending: Task[T] | None = None

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> T:
        if self._pending is None and _handles_signals():
            self._pending = Task(self._call)
        try:
            step = self._pending.wait() if self._pending else self._call()
        except Exception:
            self._pending = None
            raise
        if not step:
            raise StopIteration
        self._pending = None
        return step
