"""Splits documents and their vectors into batches."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from numpy.typing import ArrayLike

from . import _native
from ._arguments import Floats, Id, floats, identifiers, numbers
from .errors import InvalidError

Document = Mapping[str, Any]

BATCH_ROWS = 1000


class Rows:
    def __init__(
        self,
        documents: Iterable[Document] | None,
        vectors: ArrayLike | None,
        ids: Iterable[Id] | None,
        path: str,
    ) -> None:
        if isinstance(documents, Mapping) or (documents is None and ids is None):
            raise InvalidError("give a list of documents, or a list of ids, or both")
        self.documents = [] if documents is None else list(documents)
        if ids is not None:
            names = identifiers(ids)
            bodies = [{}] * len(names) if documents is None else self.documents
            if len(bodies) != len(names):
                raise InvalidError(f"there are {len(bodies)} documents and {len(names)} ids")
            self.documents = [
                {"id": id, **body} | {"id": id} for id, body in zip(names, bodies, strict=True)
            ]
        self.vectors, self.path = None if vectors is None else numbers("vectors", vectors, 2), path
        if self.vectors is not None and len(self.vectors) != len(self.documents):
            counts = f"{len(self.documents)} documents and {len(self.vectors)} vectors"
            raise InvalidError(f"there are {counts}")

    def dimensions(self) -> int | None:
        """The length of the first vector, or None if no row has one."""
        if self.vectors is not None:
            return self.vectors.shape[1] if self.documents else None
        for document in self.documents:
            value: Any = document
            for step in self.path.split("/")[1:]:
                name = step.replace("~1", "/").replace("~0", "~")
                value = value.get(name) if isinstance(value, Mapping) else None
            if value is not None:
                return len(numbers(self.path, value, 1))
        return None

    def matrix(self, first: int, rows: int) -> Floats | None:
        """Up to `rows` of the vectors that were given apart from the documents, from `first` on."""
        return None if self.vectors is None else floats(self.vectors[first : first + rows])

    def batches(self, rows: int = BATCH_ROWS) -> Iterator[_native.Documents]:
        for first in range(0, len(self.documents), rows):
            bodies = self.documents[first : first + rows]
            yield _native.Documents(bodies, self.matrix(first, rows), self.path, first)
