"""Keys and values."""

from collections.abc import ItemsView, Iterable, Iterator, Mapping, MutableMapping, ValuesView

from . import _native


def _frozen(data: bytes) -> bytes:
    return bytes(data) if isinstance(data, bytearray) else data


class Keyspace(MutableMapping[bytes, bytes]):
    """A mapping from bytes to bytes, in order of key. Any number of threads can use one.

    A write survives the process when it returns, and a power loss within a second. Iteration sees
    one instant. `len` reads every key.
    """

    def __init__(self, name: str, native: _native.Keyspace) -> None:
        self.name, self._native = name, native

    def __repr__(self) -> str:
        return f"<Keyspace {self.name!r}>"

    def __getitem__(self, key: bytes) -> bytes:
        if (value := self._native.get(_frozen(key))) is None:
            raise KeyError(key)
        return value

    def __setitem__(self, key: bytes, value: bytes) -> None:
        if not isinstance(value, bytes | bytearray):
            raise TypeError(f"a value must be bytes, not {type(value).__name__}")
        self._native.write([(key, value)], False)

    def __delitem__(self, key: bytes) -> None:
        if key not in self:
            raise KeyError(key)
        self._native.write([(key, None)], False)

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

    def scan(
        self,
        start: bytes = b"",
        end: bytes | None = None,
        *,
        prefix: bytes = b"",
        reverse: bool = False,
    ) -> Iterator[tuple[bytes, bytes]]:
        """The keys from `start` to before `end` that begin with `prefix`, each with its value."""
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
    ) -> None:
        """Sets each key, or deletes it if its value is None: all of them or none.

        With `sync`, it returns when they would survive a power loss.
        """
        pairs = items.items() if isinstance(items, Mapping) else items
        self._native.write([(key, value) for key, value in pairs], sync)

    def merge(self, key: bytes, operand: bytes) -> None:
        """Combines `operand` with the value of `key`, as `Database.keyspace` was told to."""
        self._native.merge(_frozen(key), _frozen(operand))


class _Items(ItemsView[bytes, bytes]):
    _mapping: Keyspace

    def __iter__(self) -> Iterator[tuple[bytes, bytes]]:
        return self._mapping.scan()


class _Values(ValuesView[bytes]):
    _mapping: Keyspace

    def __iter__(self) -> Iterator[bytes]:
        return (value for _, value in self._mapping.scan())
