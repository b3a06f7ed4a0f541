"""The state that all the methods of a collection share."""

from contextlib import suppress
from dataclasses import replace

from . import _native
from ._arguments import Index
from ._definition import Definition, agree, as_planned
from ._waiting import interruptibly
from .errors import InvalidError


class Handle:
    """`_index` has the handle's vector path, and the options that the caller gave for its index."""

    def __init__(self, name: str, native: _native.Collection, index: Index) -> None:
        self.name = name
        self._native, self._index = native, index
        self._agreed: set[str] = set()
        """The paths whose indexes are known to have the options that this handle asks for."""
        self._budget: float | None = None

    @property
    def vector_path(self) -> str:
        """The path that this handle uses for vectors, unless a call names another."""
        return self._index.vector_path

    def _plan_index(self, path: str, dimensions: int) -> Index | None:
        """The index to add for vectors of this length, unless the collection has it already."""
        wanted = self._index if path == self.vector_path else Index(path)
        # Another handle may have made the index, and changed its layout since.
        if agree(self.name, replace(wanted, layout=None), self._native.indexes()):
            self._agreed.add(path)
            return None
        return replace(as_planned(wanted, self._native), dimensions=dimensions)

    def _has_index(self, path: str) -> bool:
        return path in self._agreed and path in self._native.vector_paths()

    def _add_index(self, index: Index) -> None:
        earlier = list(self._native.vector_paths())
        self._create_index(index)
        self._agreed.add(index.vector_path)
        # A handle that names no path must go on finding the index that it found before.
        is_second = len(earlier) == 1 and earlier != [index.vector_path]
        if is_second and self._native.default_vector_path() is None:
            self._set_default(earlier[0])

    def _create_index(self, index: Index) -> None:
        interruptibly(lambda: self._native.add_index(index))

    def _set_default(self, path: str) -> None:
        self._native.set_default_vector_path(path)

    def _state_in(self, store: _native.Store) -> dict[str, object]:
        """This handle's attributes in a newer state of a read-only store."""
        native, index = store.collection(self.name, None, False), self._index
        # It keeps its path, unless that was only the fallback for a collection with no index.
        if index == Index("/embedding") and not self._native.vector_paths():
            with suppress(InvalidError):
                index = Definition(self.name, {}).index(native)
        if self._budget is not None:
            native.set_budget(self._budget)
        return {"_native": native, "_index": index}
