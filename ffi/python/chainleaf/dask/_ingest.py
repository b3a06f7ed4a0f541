"""Sends the chunks of a Dask array or data frame to their partitions, directly between workers."""

import secrets
import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate
from typing import TYPE_CHECKING, Any

from dask.delayed import delayed
from numpy.typing import ArrayLike

from .. import _native
from .._rows import BATCH_ROWS, Rows
from ..errors import InvalidError
from . import _frames
from ._dispatcher import PRIORITY, Dispatcher, all_of

if TYPE_CHECKING:
    import pandas
    from dask.array import Array
    from dask.dataframe import DataFrame

Messages = list[tuple[int, bytes]]


def rows_of(
    frame: "pandas.DataFrame | None", vectors: ArrayLike | None, first_id: int, path: str
) -> Rows:
    if frame is None:
        return Rows(None, vectors, range(first_id, first_id + len(vectors)), path)  # type: ignore[arg-type]
    if "id" not in frame.columns and frame.index.name == "id":
        frame = frame.reset_index()
    if vectors is None and (column := path[1:]) in frame.columns and len(frame) > 0:
        if isinstance(frame[column].iloc[0], str):
            raise InvalidError(
                f"the column {column!r} holds text; Dask makes that of lists "
                "unless its setting dataframe.convert-string is False"
            )
        if frame[column].notna().all():
            vectors, frame = frame[column].tolist(), frame.drop(columns=column)
    return Rows(_frames.records(frame), vectors, None, path)


def chunks(
    frame: "DataFrame | None", vectors: "Array | None", first_id: int, path: str
) -> list[Any]:
    """Returns a delayed `Rows` for each chunk of the input."""
    if frame is None and vectors is None:
        raise InvalidError("give a Dask data frame of documents, a Dask array of vectors, or both")
    if vectors is not None and vectors.ndim != 2:
        raise InvalidError(f"vectors must be a matrix, not of shape {vectors.shape}")
    array: Any = vectors
    blocks = None if array is None else array.rechunk({1: -1}).to_delayed().ravel().tolist()
    frames = None if frame is None else _frames.with_objects_kept(frame).to_delayed()
    if frames is None:
        if array.shape[0] != array.shape[0]:
            raise InvalidError(
                "the array's chunks have unknown sizes; call its compute_chunk_sizes"
            )
        firsts = accumulate(array.chunks[0], initial=first_id)
        return [
            delayed(rows_of)(None, *chunk, path)
            for chunk in zip(blocks or (), firsts, strict=False)
        ]
    if blocks is not None and len(blocks) != len(frames):
        raise InvalidError(f"the frame has {len(frames)} chunks, and the array {len(blocks)}")
    pairs = zip(frames, blocks or [None] * len(frames), strict=True)
    return [delayed(rows_of)(*pair, 0, path) for pair in pairs]


@dataclass
class _Encoded:
    """One chunk as upsert messages, each with the number of the partition that it is for."""

    messages: Messages
    rows: int
    digest: int


class _Changed(Exception):
    """Dask recomputed a chunk and got different rows, as can happen after a shuffle."""


def _encode(rows: Rows, routing_state: bytes, batch_rows: int, first_token: int) -> _Encoded:
    batches = enumerate(rows.batches(batch_rows), first_token)
    messages = [
        message
        for token, batch in batches
        for message in _native.upsert_messages(routing_state, batch, token)
    ]
    digest = reduce(lambda digest, message: zlib.crc32(message[1], digest), messages, 0)
    return _Encoded(messages, len(rows), digest)


def _summary(encoded: _Encoded) -> tuple[list[int], int, int]:
    return [number for number, _ in encoded.messages], encoded.rows, encoded.digest


def _message(encoded: _Encoded, at: int, digest: int) -> bytes:
    if encoded.digest != digest:
        raise _Changed
    return encoded.messages[at][1]


async def ingest(
    dispatcher: Dispatcher, name: str, routing_state: bytes, partitions: int, all_chunks: list[Any]
) -> int:
    client, batch_rows = dispatcher.client, BATCH_ROWS * min(partitions, 16)

    async def attempt(chunk: object) -> int:
        encoded = client.compute(
            delayed(_encode)(chunk, routing_state, batch_rows, secrets.randbits(127))
        )
        numbers, rows, digest = await dispatcher.fetch(
            client.submit(_summary, encoded, priority=PRIORITY)
        )

        async def deliver(number: int) -> None:
            for at in (at for at, other in enumerate(numbers) if other == number):
                message = client.submit(_message, encoded, at, digest, priority=PRIORITY)
                await dispatcher.deliver((name, number), message)

        await all_of(deliver(number) for number in set(numbers))
        return int(rows)

    async def load(chunk: object) -> int:
        while True:
            with suppress(_Changed):
                return await attempt(chunk)

    async def load_some(left: Iterator[object]) -> int:
        try:
            return sum([await load(chunk) for chunk in left])
        finally:
            # After a failure, drain the iterator so that no other job starts a chunk.
            deque(left, maxlen=0)

    # One more chunk in flight than there are workers keeps them all busy, and bounds memory.
    left = iter(all_chunks)
    return sum(await all_of(load_some(left) for _ in range(len(await dispatcher.workers()) + 1)))
