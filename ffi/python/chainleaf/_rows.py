"""Splits documents and their vectors into batches."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from numpy.typing import ArrayLike

from . import _native
from ._arguments import Floats, Id, floats, identifiers, numbers, steps_of
from ._frames import Frame, frame_of, require_ids
from .errors import InvalidError

Document = Mapping[str, Any]
Documents = Iterable[Document] | Frame

BATCH_ROWS = 1000


class Rows:
    """`vectors` belong at `path`. `other_paths` are the collection's other vector paths."""

    def __init__(
        self,
        documents: Documents | None,
        vectors: ArrayLike | None,
        ids: Iterable[Id] | None,
        path: str,
        other_paths: Iterable[str] = (),
    ) -> None:
        if isinstance(documents, Mapping) or (documents is None and ids is None):
            raise InvalidError("give a list of documents, or a list of ids, or both")
        self.path, self.paths = path, [path, *other_paths]
        self._ids = None if ids is None else identifiers(ids)
        self.frame = frame_of(documents, self.paths)
        self._bodies: list[Document] = []
        if self.frame is not None:
            if ids is None:
                require_ids(self.frame)
        elif documents is None:
            self._bodies = [{}] * len(self._ids or ())
        else:
            self._bodies = list(documents)  # type: ignore[arg-type]
        if self._ids is not None and len(self._ids) != len(self):
            raise InvalidError(f"there are {len(self)} documents and {len(self._ids)} ids")
        if self._ids is not None and self.frame is None:
            pairs = zip(self._ids, self._bodies, strict=True)
            self._bodies = [{"id": id, **body} | {"id": id} for id, body in pairs]
        self.vectors = None if vectors is None else numbers("vectors", vectors, 2)
        if self.vectors is not None and len(self.vectors) != len(self):
            raise InvalidError(f"there are {len(self)} documents and {len(self.vectors)} vectors")

    def __len__(self) -> int:
        return len(self._bodies if self.frame is None else self.frame)

    def dimensions(self) -> int | None:
        """The length of the first vector, or None if no row has one."""
        if self.vectors is not None:
            return self.vectors.shape[1] if len(self) else None
        steps = steps_of(self.path)
        if self.frame is not None and steps and steps[0] in self.frame.names():
            lengths = (batch.dimensions(self.path) for batch in self.batches())
            return next((length for length in lengths if length is not None), None)
        for document in self._bodies:
            value: Any = document
            for name in steps:
                value = value.get(name) if isinstance(value, Mapping) else None
            if value is not None:
                return len(numbers(self.path, value, 1))
        return None

    def matrix(self, first: int, rows: int) -> Floats | None:
        """Up to `rows` of the vectors that were given apart from the documents, from `first` on."""
        return None if self.vectors is None else floats(self.vectors[first : first + rows])

    def batches(self, rows: int = BATCH_ROWS) -> Iterator[_native.Documents]:
        for first in range(0, len(self), rows):
            matrix = self.matrix(first, rows)
            if self.frame is None:
                bodies = self._bodies[first : first + rows]
                yield _native.Documents(bodies, matrix, self.path, first)
            else:
                ids = None if self._ids is None else self._ids[first : first + rows]
                yield self.frame.documents(first, rows, ids, matrix, self.paths)
