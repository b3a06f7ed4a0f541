"""Gets each request to the worker that has its partition, whatever becomes of the workers.

The client only guesses who that is. The partition's lock decides: a worker that is asked for one
which another has open says that it is busy, and the client then asks the workers what they hold.
The coroutines run on the Dask client's event loop, so they share the table without a lock.
"""

import asyncio
import time
import uuid
from collections import Counter
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from contextlib import suppress
from typing import Any, TypeVar

from distributed import Client, KilledWorker
from distributed.client import FutureCancelledError

from .._arguments import Options
from .._waiting import wait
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


class _Lost(Exception):
    """A worker did not answer."""


async def all_of(jobs: Iterable[Awaitable[T]]) -> list[T]:
    """It raises a failure only when all have ended, so that none is left to reopen the store."""
    tasks = [asyncio.ensure_future(job) for job in jobs]
    await asyncio.gather(*tasks, return_exceptions=True)
    return [task.result() for task in tasks]


class Post:
    def __init__(self, client: Client, options: Options, timeout: float) -> None:
        self.client: Any = client
        self.options, self.timeout, self.is_closed = options, timeout, False
        self.owners: dict[Partition, str] = {}

    def run(self, job: Coroutine[Any, Any, T]) -> T:
        if self.is_closed or self.client.status != "running":
            job.close()
            raise ClosedError("the store, or its Dask client, has been closed")
        outcome = asyncio.run_coroutine_threadsafe(job, self.client.loop.asyncio_loop)
        try:
            return wait(outcome)
        finally:
            outcome.cancel()

    async def workers(self) -> list[str]:
        return sorted(await self.client.nthreads())

    def fetch(self, future: object) -> asyncio.Future[Any]:
        """A Dask future's result. Gathers share a request, so cancelling one would fail all."""
        gathering = asyncio.ensure_future(self.client.gather(future))
        gathering.add_done_callback(lambda done: done.cancelled() or done.exception())
        return asyncio.shield(gathering)

    async def _call(self, worker: str, deadline: float, *task: object) -> Any:  # noqa: ANN401
        """Runs a task on one worker. Dask would wait for ever if that died."""
        future = self.client.submit(*task, workers=[worker], key=f"chainleaf-{uuid.uuid4().hex}")
        result = self.fetch(future)
        try:
            while not (await asyncio.wait([result], timeout=POLL_SECONDS))[0]:
                if worker not in await self.workers():
                    raise _Lost(f"the worker {worker} has gone")
                if time.monotonic() > deadline:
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

    async def _persist(self, what: str, attempt: Callable[[float], Awaitable[T]]) -> T:
        deadline = time.monotonic() + self.timeout
        while True:
            try:
                return await attempt(deadline)
            except (_Lost, BusyError, ClosedError) as error:
                if time.monotonic() > deadline:
                    raise UnreachableError(f"cannot reach {what}: {error}") from None
            await asyncio.sleep(POLL_SECONDS / 4)

    async def _least_busy(self, partition: Partition | None = None) -> str:
        if not (workers := await self.workers()):
            raise _Lost("the cluster has no worker")
        load = Counter(self.owners.values())
        chosen = min(workers, key=load.__getitem__)
        return self.owners.setdefault(partition, chosen) if partition else chosen

    async def deliver(self, partition: Partition, letter: object) -> bytes:
        """The answer to a letter, which is bytes or a Dask future of them."""

        async def attempt(deadline: float) -> bytes:
            owner = self.owners.get(partition) or await self._least_busy(partition)
            try:
                answer: bytes = await self._call(
                    owner, deadline, _worker.answer, self.options, letter
                )
            except (_Lost, BusyError):
                if self.owners.get(partition) == owner:
                    del self.owners[partition]
                    await self._discover()
                raise
            except (NotFoundError, StorageError, UnreadableError) as error:
                raise type(error)(f"{what}: {error}") from None
            return answer

        what = f"partition {partition[1]} of collection {partition[0]!r}"
        return await self._persist(what, attempt)

    async def _discover(self) -> None:
        with suppress(TimeoutError):
            asking = self.client.run(_worker.held, self.options.path, on_error="ignore")
            for worker, held in (await asyncio.wait_for(asking, BROADCAST_SECONDS)).items():
                self.owners.update({(name, number): worker for name, number in held})

    async def outline(self, name: str) -> bytes:
        async def attempt(deadline: float) -> Any:  # noqa: ANN401
            return await self._call(
                await self._least_busy(), deadline, _worker.outline, self.options, name
            )

        answer: bytes = await self._persist(self.options.path, attempt)
        return answer

    async def release(self) -> None:
        """Has every worker close its partitions. The next requests share them out again."""
        releasing = self.client.run(_worker.release, self.options.path, on_error="return")
        try:
            outcomes = await asyncio.wait_for(releasing, self.timeout)
        except TimeoutError:
            raise UnreachableError(f"a worker does not let go of {self.options.path}") from None
        self.owners.clear()
        for outcome in outcomes.values():
            if isinstance(outcome, Error):
                raise outcome

    async def administer(self, work: Callable[..., T], *arguments: object) -> T:
        """Runs `work` on one worker that has the whole store to itself. Requests wait meanwhile."""

        async def attempt(_deadline: float) -> Any:  # noqa: ANN401
            await self.release()
            task = (_worker.administer, self.options, work, *arguments)
            return await self._call(await self._least_busy(), float("inf"), *task)

        answer: T = await self._persist(self.options.path, attempt)
        return answer
