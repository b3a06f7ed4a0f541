"""Lets Ctrl-C end the wait for a call that has no pause."""

import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Generic, Self, TypeVar

T = TypeVar("T")


def start(call: Callable[[], T]) -> Future[T]:
    """Runs `call` on another thread, if this is the one that handles signals."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    if threading.current_thread() is not threading.main_thread() or sys.is_finalizing():
        run()
        return outcome
    try:
        threading.Thread(target=run, name="chainleaf", daemon=True).start()
    except RuntimeError:
        run()
    return outcome


def wait(outcome: Future[T]) -> T:
    # The signal may reach another thread, which does not wake this one.
    while True:
        try:
            return outcome.result(0.1)
        except TimeoutError:
            if outcome.done():
                return outcome.result()


def interruptibly(call: Callable[[], T]) -> T:
    """After an interrupt the call goes on in the background, and `close` waits for it."""
    return wait(start(call))


def abandonably(call: Callable[[Callable[[], bool]], T]) -> T:
    """`call` is given a function that says whether anyone still waits for it."""
    is_wanted = True
    try:
        return interruptibly(lambda: call(lambda: is_wanted))
    finally:
        is_wanted = False


class Steps(Generic[T]):
    """An iterator over what `call` gives, until that is empty. An interrupt loses no step."""

    def __init__(self, call: Callable[[], T]) -> None:
        self._call = call
        self._pending: Future[T] | None = None

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> T:
        self._pending = self._pending or start(self._call)
        try:
            step = wait(self._pending)
        except Exception:
            self._pending = None
            raise
        if not step:
            raise StopIteration
        self._pending = None
        return step
