"""The change feed."""

import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from . import _native


@dataclass(slots=True, kw_only=True)
class Change:
    """The last write of a document, or its delete. A later release may add fields."""

    id: str
    partition_key: list[Any]
    """The value of each level of the partition key. It is empty if that is the id."""
    document: dict[str, Any] | None
    """The document with its vectors, or None if it was deleted."""
    continuation: str
    """The token from which to resume after this change."""

    @property
    def deleted(self) -> bool:
        return self.document is None


def change_of(fields: dict[str, Any], token: str) -> Change:
    return Change(
        id=fields["id"],
        partition_key=fields.get("partition_key", []),
        document=fields.get("document"),
        continuation=token,
    )


class Changes(Iterator[Change]):
    """An iterator over a change feed. After it has ended, it can be iterated again for more."""

    continuation: str | None
    """The token from which to resume after the changes that have been given so far.

    It is None only before the first change, if there was no token to start from."""

    def __init__(self, native: _native.Collection, since: str | None, wait: float) -> None:
        self._native, self._wait = native, wait
        self._ready: deque[tuple[dict[str, Any], str]] = deque()
        self.continuation = since
        self._fetch(waits=False)

    def _fetch(self, *, waits: bool) -> None:
        changes, end = self._native.changes(self.continuation, waits)
        self._ready.extend(changes)
        if not changes:
            self.continuation = end

    def __next__(self) -> Change:
        began = time.monotonic()
        while not self._ready:
            waits = time.monotonic() - began < self._wait
            self._fetch(waits=waits)
            if not self._ready and not waits:
                raise StopIteration
        fields, token = self._ready.popleft()
        self.continuation = token
        return change_of(fields, token)
