"""What searches and queries give back."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import starmap
from typing import TYPE_CHECKING, Any

from . import _frames, _native
from ._waiting import stop_if_cancelled

if TYPE_CHECKING:
    import pandas
    import pyarrow


class Tabular:
    """Rows that can become a data frame, with a column for each property."""

    __slots__ = ()

    def _table(self) -> _native.Table:
        raise NotImplementedError

    def to_pandas(self) -> "pandas.DataFrame":
        """Returns the rows as a pandas data frame."""
        return _frames.to_pandas(self._table())

    def to_arrow(self) -> "pyarrow.Table":
        """Returns the rows as an Arrow table. A column of mixed types has JSON text."""
        return _frames.to_arrow(self._table())


def _table_of(rows: list[Any], names: list[str]) -> _native.Table:
    table = _native.Table(names, {})
    table.extend(rows)
    return table


@dataclass(slots=True, kw_only=True)
class Versioned:
    """A document and its version. A later release may add fields."""

    document: dict[str, Any]
    version: int
    """It changes with each write of the document. Pass it to a write as `if_version`."""


@dataclass(slots=True, match_args=False)
class Hit:
    """A document that a search found. A later release may add fields."""

    id: str
    score: float
    """The exact cosine, inner product or distance; the BM25 score; or the fused score."""
    document: dict[str, Any] | None
    """The document, or None with `ids_only`. It has indexed vectors only with `with_vectors`."""
    vector_score: float | None = field(default=None, repr=False)
    """In a hybrid search: the cosine, inner product or distance, if the document has a vector."""
    text_score: float | None = field(default=None, repr=False)
    """In a hybrid search: the BM25 score, which is 0 if the document has none of the words."""


def _row_of(hit: Hit) -> dict[str, Any]:
    row = {"id": hit.id, "score": hit.score}
    if hit.text_score is not None:
        row |= {"vector_score": hit.vector_score, "text_score": hit.text_score}
    own = {name: value for name, value in (hit.document or {}).items() if name != "id"}
    return row | {f"document.{name}" if name in row else name: own[name] for name in own}


class Hits(list[Hit], Tabular):
    """The result of a search, best first.

    As a frame, it has the columns `id` and `score`, and then the documents' properties. A property
    that is itself called `score` becomes `document.score`.
    """

    __slots__ = ("_stats",)
    _stats: _native.Stats

    @property
    def stats(self) -> dict[str, Any]:
        """The plan, the reads and the request units, as the command line prints them."""
        return self._stats.to_dict() if hasattr(self, "_stats") else {}

    def _table(self) -> _native.Table:
        return _table_of([_row_of(hit) for hit in self], ["id", "score"])

    def __reduce__(self) -> tuple[type[list[Hit]], tuple[list[Hit]]]:
        return list, (list(self),)


def hits_of(answer: "_native._Answer") -> Hits:
    hits = Hits(starmap(Hit, answer[0]))
    hits._stats = answer[1]
    return hits


@dataclass(slots=True, kw_only=True)
class Page(Tabular):
    """One page of a query's rows."""

    rows: list[Any]
    continuation: str | None
    """Where the next page starts, or None on the last page. Any process can resume from it."""

    def _table(self) -> _native.Table:
        return _table_of(self.rows, [])


class Results(Iterator[Any], Tabular):
    """An iterator over the rows of a query.

    A frame takes the rows that are left. A row that is not an object goes in the column `value`.
    """

    def __init__(self, native: _native.Rows, vector_paths: dict[str, int]) -> None:
        self._native: _native.Rows | None = native
        self._vector_paths = vector_paths
        self._ready: deque[Any] = deque()

    def _next_page(self) -> list[Any] | None:
        if self._ready:
            page, self._ready = list(self._ready), deque()
            return page
        if self._native is None or (rows := self._native.next_page()) is None:
            self.close()
            return None
        return rows

    def __next__(self) -> Any:  # noqa: ANN401
        while not self._ready:
            if (page := self._next_page()) is None:
                raise StopIteration
            self._ready.extend(page)
        return self._ready.popleft()

    def close(self) -> None:
        """Ends the iteration, and releases its snapshot."""
        self._native = None
        self._ready.clear()

    def _table(self) -> _native.Table:
        table = _native.Table([], self._vector_paths)
        for page in iter(self._next_page, None):
            table.extend(page)
            stop_if_cancelled()
        return table
