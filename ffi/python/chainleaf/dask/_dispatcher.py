"""Sends each request to the worker that owns its partition, and retries when workers fail.

The client's table of owners is only a guess. The partition's file lock is the authority: a worker
that is asked for a partition which another worker has open returns `BusyError`, and the client then
asks all workers which partitions they hold. The coroutines run on the Dask client's event loop, so
they share the table without a lock.
"""

import asyncio
import time
import uuid
from collections import Counter
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from concurrent import futures
from contextlib import suppress
from typing import Any, TypeVar

from distributed import Client, KilledWorker
from distributed.client import FutureCancelledError

from .._arguments import Options
from .._waiting import abandonably
from ..errors import (
    BusyError,
    ClosedError,
    Error,
    NotFoundError,
    StorageError,
    UnreachableError,
    UnreadableError,
)
from . import _worker

T = TypeVar("T")
Partition = tuple[str, int]

POLL_SECONDS = 0.2
BROADCAST_SECONDS = 5
PRIORITY = 1000
"""Requests run before the tasks of other computations, whose default priority is 0."""


class _Lost(Exception):
    """A worker did not answer."""


class _Deadline:
    """The time that a request has left, across all its attempts."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self.renew()

    def renew(self) -> None:
        self._deadline = time.monotonic() + self._seconds

    def left(self) -> float:
        return self._deadline - time.monotonic()


async def all_of(jobs: Iterable[Awaitable[T]]) -> list[T]:
    """Awaits all jobs before it raises any failure, so that no job is left to reopen the store."""
    tasks = [asyncio.ensure_future(job) for job in jobs]
    await asyncio.gather(*tasks, return_exceptions=True)
    return [task.result() for task in tasks]


class Dispatcher:
    def __init__(self, client: Client, options: Options, timeout: float) -> None:
        self.client: Any = client
        self.options, self.timeout = options, timeout
        self.is_closed = self._is_released = False
        self.owners: dict[Partition, str] = {}
        self.name = uuid.uuid4().hex

    def run(self, job: Coroutine[Any, Any, T]) -> T:
        if self.is_closed or self.client.status != "running":
            job.close()
            raise ClosedError("the store, or its Dask client, has been closed")
        return self._await(job)

    def _await(self, job: Coroutine[Any, Any, T]) -> T:
        def wait(is_wanted: Callable[[], bool]) -> T:
            outcome = asyncio.run_coroutine_threadsafe(job, self.client.loop.asyncio_loop)
            while is_wanted() and not outcome.done():
                futures.wait([outcome], POLL_SECONDS / 4)
            outcome.cancel()
            return outcome.result()

        return abandonably(wait)

    async def workers(self) -> list[str]:
        return sorted(await self.client.nthreads())

    def fetch(self, future: object) -> asyncio.Future[Any]:
        """Gathers a Dask future. Shielded: Dask batches gathers, so cancelling one fails all."""
        gathering = asyncio.ensure_future(self.client.gather(future))
        gathering.add_done_callback(lambda done: done.cancelled() or done.exception())
        return asyncio.shield(gathering)

    async def _is_queued(self, key: str, worker: str) -> bool:
        asking = self.client.run(_worker.is_queued, key, workers=[worker], on_error="ignore")
        with suppress(TimeoutError):
            answers = await asyncio.wait_for(asking, min(self.timeout, BROADCAST_SECONDS))
            return bool(answers.get(worker))
        return False

    async def _call(
        self, worker: str, deadline: _Deadline, *task: object, is_long: bool = False
    ) -> Any:  # noqa: ANN401
        """Runs a task on one worker, and raises `_Lost` if it dies. Dask would wait forever."""
        key = _worker.KEY_PREFIX + uuid.uuid4().hex
        future = self.client.submit(*task, workers=[worker], key=key, priority=PRIORITY)
        result = self.fetch(future)
        try:
            while not (await asyncio.wait([result], timeout=POLL_SECONDS))[0]:
                if worker not in await self.workers():
                    raise _Lost(f"the worker {worker} has gone")
                # Check from half the timeout on, so a task that starts late has time to finish.
                if deadline.left() < self.timeout / 2:
                    if await self._is_queued(key, worker):
                        deadline.renew()
                    elif deadline.left() < 0 and not is_long and not result.done():
                        raise _Lost(f"the worker {worker} does not answer")
            answer = result.result()
        except (KilledWorker, FutureCancelledError) as error:
            raise _Lost(str(error)) from error
        finally:
            result.cancel()
            future.release()
        if isinstance(answer, Error):
            raise answer
        return answer

    async def _retry(self, what: str, attempt: Callable[[_Deadline], Awaitable[T]]) -> T:
        deadline = _Deadline(self.timeout)
        while not self.is_closed:
            try:
                return await attempt(deadline)
            except (_Lost, BusyError, ClosedError) as error:
                if deadline.left() < 0:
                    raise UnreachableError(f"cannot reach {what}: {error}") from None
            await asyncio.sleep(POLL_SECONDS / 4)
        raise ClosedError("the store has been closed")

    async def _least_busy(self, partition: Partition | None = None) -> str:
        if not (workers := await self.workers()):
            raise _Lost("the cluster has no worker")
        load = Counter(self.owners.values())
        chosen = min(workers, key=load.__getitem__)
        return self.owners.setdefault(partition, chosen) if partition else chosen

    async def deliver(self, partition: Partition, message: object) -> bytes:
        """Sends a message (bytes, or a Dask future of bytes) and returns the response."""

        async def attempt(deadline: _Deadline) -> bytes:
            owner = self.owners.get(partition) or await self._least_busy(partition)
            try:
                answer: bytes = await self._call(
                    owner, deadline, _worker.respond, (self.name,), self.options, message
                )
            except (_Lost, BusyError):
                if self.owners.get(partition) == owner:
                    del self.owners[partition]
                    await self._discover()
                raise
            except (NotFoundError, StorageError, UnreadableError) as error:
                failure = type(error)(f"{what}: {error}")
                # Other partitions may have committed their share of the batch.
                failure.was_applied = None
                raise failure from None
            return answer

        what = f"partition {partition[1]} of collection {partition[0]!r}"
        return await self._retry(what, attempt)

    async def _discover(self) -> None:
        with suppress(TimeoutError):
            asking = self.client.run(_worker.held, self.options.path, on_error="ignore")
            for worker, held in (await asyncio.wait_for(asking, BROADCAST_SECONDS)).items():
                self.owners.update({(name, number): worker for name, number in held})

    async def describe(self, name: str) -> bytes:
        """Fetches the description that a client needs in order to connect to a collection."""

        async def attempt(deadline: _Deadline) -> Any:  # noqa: ANN401
            return await self._call(
                await self._least_busy(),
                deadline,
                _worker.describe,
                (self.name,),
                self.options,
                name,
            )

        answer: bytes = await self._retry(self.options.path, attempt)
        return answer

    async def _broadcast(self, call: Callable[[str], Awaitable[None]], argument: str) -> None:
        """Runs `call` on every live worker."""
        silent = UnreachableError(f"a worker does not let go of {self.options.path}")
        try:
            telling = self.client.run(call, argument, on_error="return")
            outcomes = await asyncio.wait_for(telling, self.timeout)
        except TimeoutError:
            raise silent from None
        for worker, outcome in outcomes.items():
            if isinstance(outcome, Error):
                raise outcome
            if isinstance(outcome, Exception) and await self._is_still_listed(worker):
                raise silent from outcome

    async def _is_still_listed(self, worker: str) -> bool:
        """The scheduler may take a moment to notice that a worker has died."""
        await asyncio.sleep(5 * POLL_SECONDS)
        return worker in await self.workers()

    async def release(self) -> None:
        """Makes every worker close its partitions. Later requests assign them to workers again."""
        await self._broadcast(_worker.release, self.options.path)
        self.owners.clear()

    def close(self) -> None:
        """Once this succeeds, no task from this client has the store open or can open it."""

        async def close() -> None:
            try:
                await self._broadcast(_worker.dismiss, self.name)
            finally:
                await self.release()

        self.is_closed = True
        if not self._is_released and self.client.status == "running":
            self._await(close())
        self._is_released = True

    async def administer(self, work: Callable[..., T], *arguments: object) -> T:
        """Runs `work` on one worker, with exclusive use of the store. Requests wait meanwhile."""
        request = uuid.uuid4().hex

        async def attempt(deadline: _Deadline) -> Any:  # noqa: ANN401
            await self.release()
            task = (_worker.administer, (self.name, request), self.options, work, *arguments)
            return await self._call(await self._least_busy(), deadline, *task, is_long=True)

        try:
            answer: T = await self._retry(self.options.path, attempt)
        except asyncio.CancelledError:
            with suppress(Error):
                await self._broadcast(_worker.dismiss, request)
            raise
        return answer
