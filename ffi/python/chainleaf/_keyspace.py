"""Keys and values."""

from collections.abc import ItemsView, Iterable, Iterator, Mapping, MutableMapping, ValuesView
from dataclasses import dataclass
from typing import cast

from . import _native
from ._arguments import milliseconds


def _frozen(data: bytes) -> bytes:
    return bytes(data) if isinstance(data, bytearray) else data


@dataclass(frozen=True, slots=True, kw_only=True)
class Estimate:
    """The approximate size of a range of keys. A later release may add fields."""

    keys: int
    bytes: int


class Keyspace(MutableMapping[bytes, bytes]):
    """A mapping from bytes to bytes, in key order. Get one from `Database.keyspace`.

    Any number of threads can share a keyspace. A write survives a crash of the process once it
    returns, and survives a power loss within a second. An iterator reads from one snapshot. `len`
    reads every key.

    A write raises `InvalidError` if a key or a value is too large, and `ReadOnlyError` in a
    read-only store. Any method can raise `ClosedError` after the store is closed, `StorageError` if
    the disk fails, and `UnreadableError` if it reads damaged data.
    """

    def __init__(self, name: str, native: _native.Keyspace) -> None:
        self.name, self._native = name, native

    def __repr__(self) -> str:
        return f"<Keyspace {self.name!r}>"

    def __getitem__(self, key: bytes) -> bytes:
        if (value := self._native.get(_frozen(key))) is None:
            raise KeyError(key)
        return value

    def __contains__(self, key: object) -> bool:
        return self._native.contains(_frozen(cast(bytes, key)))

    def __setitem__(self, key: bytes, value: bytes) -> None:
        if not isinstance(value, bytes | bytearray):
            raise TypeError(f"a value must be bytes, not {type(value).__name__}")
        self._native.write([(key, value)], False, None)

    def __delitem__(self, key: bytes) -> None:
        if key not in self:
            raise KeyError(key)
        self._native.write([(key, None)], False, None)

    def __iter__(self) -> Iterator[bytes]:
        return (key for key, _ in self.scan())

    def __reversed__(self) -> Iterator[bytes]:
        return (key for key, _ in self.scan(reverse=True))

    def __len__(self) -> int:
        return sum(1 for _ in self.scan())

    def __bool__(self) -> bool:
        return next(self.scan(), None) is not None

    def items(self) -> ItemsView[bytes, bytes]:
        return _Items(self)

    def values(self) -> ValuesView[bytes]:
        return _Values(self)

    def clear(self) -> None:
        self._native.clear()

    def popitem(self) -> tuple[bytes, bytes]:
        """Removes and returns the entry with the least key. No two threads get the same entry.

        Raises:
            KeyError: The keyspace is empty.
        """
        if (entry := self._native.pop_first()) is None:
            raise KeyError("the keyspace is empty")
        return entry

    def estimate(self, start: bytes = b"", end: bytes | None = None) -> Estimate:
        """Estimates the count of the entries with `start <= key < end`, and their size in bytes.

        Unlike `len`, it reads only a sample of the keyspace.
        """
        keys, size = self._native.estimate(start, end)
        return Estimate(keys=keys, bytes=size)

    def scan(
        self,
        start: bytes = b"",
        end: bytes | None = None,
        *,
        prefix: bytes = b"",
        reverse: bool = False,
    ) -> Iterator[tuple[bytes, bytes]]:
        """Iterates over the (key, value) pairs with `start <= key < end` that have `prefix`.

        Example:
            >>> list(edges.scan(prefix=b"ad"))
            [(b'ada', b'charles')]
        """
        if stem := prefix.rstrip(b"\xff"):
            beyond = stem[:-1] + bytes([stem[-1] + 1])
            end = beyond if end is None else min(end, beyond)
        entries = self._native.scan(max(start, prefix), end, reverse)
        return (entry for group in iter(entries.next_group, []) for entry in group)

    def write(
        self,
        items: Mapping[bytes, bytes | None] | Iterable[tuple[bytes, bytes | None]],
        *,
        sync: bool = False,
        ttl: float | None = None,
    ) -> None:
        """Sets each key, or deletes it if its value is None, in one atomic batch.

        With `sync`, the call returns once the batch would survive a power loss. With `ttl`, the
        keys expire after that many seconds, instead of after the keyspace's own `ttl`.

        Raises:
            InvalidError: A key, a value or the batch is too large, or `ttl` is given and the
                keyspace has none. Nothing was written.
            StorageError: The disk failed or is full. `was_applied` says whether it took effect.

        Example:
            >>> edges.write({b"alan": b"alonzo", b"kurt": None}, sync=True)
        """
        pairs = items.items() if isinstance(items, Mapping) else items
        ttl_ms = None if ttl is None else milliseconds("ttl", ttl)
        self._native.write([(key, value) for key, value in pairs], sync, ttl_ms)

    def merge(self, key: bytes, operand: bytes) -> None:
        """Combines `operand` with the value of `key`, without reading the value.

        Raises:
            InvalidError: The keyspace has no merge operator. See `Database.keyspace`.
        """
        self._native.merge(_frozen(key), _frozen(operand))


class _Items(ItemsView[bytes, bytes]):
    _mapping: Keyspace

    def __iter__(self) -> Iterator[tuple[bytes, bytes]]:
        return self._mapping.scan()


class _Values(ValuesView[bytes]):
    _mapping: Keyspace

    def __iter__(self) -> Iterator[bytes]:
        return (value for _, value in self._mapping.scan())
