"""What searches and queries give back."""

from dataclasses import dataclass, field
from itertools import starmap
from typing import Any

from . import _native


@dataclass(slots=True, match_args=False)
class Hit:
    """A document that a search found. A later release may add fields."""

    id: str
    score: float
    """The exact cosine, inner product or distance; the BM25 score; or the fused score."""
    document: dict[str, Any] | None
    """The document without its indexed vectors, unless only ids were asked for."""
    vector_score: float | None = field(default=None, repr=False)
    """In a hybrid search: the cosine, inner product or distance, if the document has a vector."""
    text_score: float | None = field(default=None, repr=False)
    """In a hybrid search: the BM25 score, which is 0 if the document has none of the words."""


class Hits(list[Hit]):
    """The result of a search, best first."""

    __slots__ = ("_stats",)
    _stats: _native.Stats

    @property
    def stats(self) -> dict[str, Any]:
        """The plan, the reads and the request units, as the command line prints them."""
        return self._stats.to_dict() if hasattr(self, "_stats") else {}

    def __reduce__(self) -> tuple[type[list[Hit]], tuple[list[Hit]]]:
        return list, (list(self),)


def hits_of(answer: "_native._Answer") -> Hits:
    hits = Hits(starmap(Hit, answer[0]))
    hits._stats = answer[1]
    return hits


@dataclass(slots=True, kw_only=True)
class Page:
    """One page of a query's rows."""

    rows: list[Any]
    continuation: str | None
    """Where the next page starts, or None on the last page. Any process can resume from it."""
