"""The code that runs on a worker. Store errors are returned, since Dask logs any that are raised.

A task can arrive after its client has closed, and a running task cannot be cancelled. So each task
carries the names of its client and its request, and is refused once `dismiss` has been called with
either name.
"""

import asyncio
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

from distributed import Worker, get_worker
from distributed.core import Status

from .. import _native
from .._arguments import Index, Options
from .._definition import Definition
from ..errors import ClosedError, Error

T = TypeVar("T")
Names = tuple[str, ...]
IsWanted = Callable[[], bool]

KEY_PREFIX = "chainleaf-"

_servers: dict[str, _native.Server] = {}
_opening = threading.Lock()
_dismissed: set[str] = set()
_administering: list[Names] = []


def _with_threads(options: Options) -> Options:
    return replace(options, threads=options.threads or get_worker().state.nthreads)


def _admit(names: Names) -> None:
    if not _dismissed.isdisjoint(names):
        raise ClosedError("the request has been abandoned")


def _serve(names: Names, options: Options, work: Callable[[_native.Server], T]) -> T | Error:
    try:
        with _opening:
            _admit(names)
            if options.path not in _servers:
                _servers[options.path] = _native.Server(
                    replace(_with_threads(options), read_only=True)
                )
            server = _servers[options.path]
        return work(server)
    except Error as error:
        return error


def respond(names: Names, options: Options, message: bytes) -> bytes | Error:
    return _serve(names, options, lambda server: server.respond(message))


def describe(names: Names, options: Options, name: str) -> bytes | Error:
    return _serve(names, options, lambda server: server.describe(name))


async def held(path: str) -> list[tuple[str, int]]:
    """The partitions that this worker has open."""
    with suppress(KeyError, ClosedError):
        return await asyncio.to_thread(_servers[path].partitions)
    return []


def is_queued(key: str, dask_worker: Worker) -> bool:
    """Whether a task has yet to start only because this worker is busy with others.

    A running request that its client has abandoned is assumed to be hung, so it does not count.
    """
    running = {
        task.key
        for task in dask_worker.state.executing
        if not (task.state == "cancelled" and str(task.key).startswith(KEY_PREFIX))
    }
    return dask_worker.status == Status.running and bool(running) and key not in running


async def dismiss(name: str) -> None:
    """Refuses future tasks with this name, and waits for any that is running in `administer`."""
    _dismissed.add(name)
    while any(name in names for names in list(_administering)):
        await asyncio.sleep(0.01)


async def release(path: str) -> None:
    def close() -> None:
        with _opening:
            if server := _servers.pop(path, None):
                server.close()

    await asyncio.to_thread(close)


def administer(
    names: Names, options: Options, work: Callable[..., T], *arguments: object
) -> T | Error:
    """Runs one of the functions below on the whole store, which no worker may have open."""
    # Register before `_admit`, so that `dismiss` either waits for this task or has refused it.
    _administering.append(names)
    try:
        _admit(names)
        store = _native.Store(_with_threads(options))
        try:
            return work(store, lambda: _dismissed.isdisjoint(names), *arguments)
        finally:
            store.close()
    except Error as error:
        return error
    finally:
        _administering.remove(names)


def define(store: _native.Store, _: IsWanted, definition: Definition) -> None:
    definition.open(store).prepare_for_cluster()


def add_index(store: _native.Store, _: IsWanted, name: str, index: Index) -> None:
    store.collection(name, None).add_index(index)


def drop_index(store: _native.Store, _: IsWanted, name: str, path: str) -> None:
    store.collection(name, None).drop_index(path)


def set_default_vector_path(store: _native.Store, _: IsWanted, name: str, path: str) -> None:
    store.collection(name, None).set_default_vector_path(path)


def add_text_index(store: _native.Store, _: IsWanted, name: str, path: str, language: str) -> None:
    store.collection(name, None).add_text_index(path, language)


def drop_text_index(store: _native.Store, _: IsWanted, name: str, path: str) -> None:
    store.collection(name, None).drop_text_index(path)


def repartition(store: _native.Store, is_wanted: IsWanted, name: str, partitions: int) -> None:
    if not store.collection(name, None).repartition(partitions, is_wanted):
        raise ClosedError("the request has been abandoned")


def check(store: _native.Store, _: IsWanted, name: str) -> dict[str, Any]:
    return store.collection(name, None).check()
