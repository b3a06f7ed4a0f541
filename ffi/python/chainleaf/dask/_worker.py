"""What runs on a worker. It returns a store's errors, since Dask logs any that are raised."""

import asyncio
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

from distributed import get_worker

from .. import _native
from .._arguments import Index, Options
from .._definition import Definition
from ..errors import ClosedError, Error

T = TypeVar("T")

_servers: dict[str, _native.Server] = {}
_opening = threading.Lock()


def _with_threads(options: Options) -> Options:
    return replace(options, threads=options.threads or get_worker().state.nthreads)


def _serve(options: Options, work: Callable[[_native.Server], T]) -> T | Error:
    try:
        with _opening:
            if options.path not in _servers:
                _servers[options.path] = _native.Server(
                    replace(_with_threads(options), read_only=True)
                )
            server = _servers[options.path]
        return work(server)
    except Error as error:
        return error


def answer(options: Options, letter: bytes) -> bytes | Error:
    return _serve(options, lambda server: server.answer(letter))


def outline(options: Options, name: str) -> bytes | Error:
    return _serve(options, lambda server: server.outline(name))


async def held(path: str) -> list[tuple[str, int]]:
    """The partitions that this worker has open."""
    with suppress(KeyError, ClosedError):
        return await asyncio.to_thread(_servers[path].partitions)
    return []


async def release(path: str) -> None:
    def close() -> None:
        with _opening:
            if server := _servers.pop(path, None):
                server.close()

    await asyncio.to_thread(close)


def administer(options: Options, work: Callable[..., T], *arguments: object) -> T | Error:
    """Runs one of the functions below on the whole store, which no worker may have open."""
    try:
        store = _native.Store(_with_threads(options))
        try:
            return work(store, *arguments)
        finally:
            store.close()
    except Error as error:
        return error


def define(store: _native.Store, definition: Definition) -> None:
    definition.open(store).prepare_for_cluster()


def add_index(store: _native.Store, name: str, index: Index) -> None:
    store.collection(name, None).add_index(index)


def repartition(store: _native.Store, name: str, partitions: int) -> None:
    store.collection(name, None).repartition(partitions, lambda: True)


def check(store: _native.Store, name: str) -> list[str]:
    return store.collection(name, None).check()
