"""Lets Ctrl-C end the wait for a call that has no pause."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

T = TypeVar("T")


def interruptibly(call: Callable[[], T]) -> T:
    """After an interrupt the call goes on in the background, and `close` waits for it."""
    if threading.current_thread() is not threading.main_thread():
        return call()
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=run, name="chainleaf", daemon=True)
    try:
        thread.start()
    except RuntimeError:
        # The interpreter is ending.
        return call()
    return wait(outcome)


def wait(outcome: Future[T]) -> T:
    # The signal may reach another thread, which does not wake this one.
    while True:
        try:
            return outcome.result(0.1)
        except TimeoutError:
            if outcome.done():
                return outcome.result()
