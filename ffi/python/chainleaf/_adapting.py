"""What the adapters for LangChain and LlamaIndex share."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

from ._arguments import steps_of
from ._collection import Collection
from ._results import Hit

_WORDS_MAX = 1000


class Conditions:
    """Builds a filter on the property `metadata`. Every value in it is a parameter.

    A comparison with a missing property is neither true nor false in SQL. `negation` makes it true,
    as both frameworks expect.
    """

    def __init__(self) -> None:
        self.parameters: dict[str, Any] = {}
        self.names_a_field = False

    def value(self, value: object) -> str:
        name = f"@_{len(self.parameters)}"
        self.parameters[name] = value
        return name

    def field(self, *names: str) -> str:
        self.names_a_field = True
        return "c.metadata" + "".join(f"[{json.dumps(name)}]" for name in names)

    def one_of(self, field: str, values: object) -> str:
        is_one = isinstance(values, str | Mapping) or not isinstance(values, Iterable)
        listed = [values] if is_one else list(values)  # type: ignore[call-overload]
        return f"ARRAY_CONTAINS({self.value(listed)}, {field})" if listed else "false"

    @staticmethod
    def all(conditions: Sequence[str]) -> str:
        return "(" + " AND ".join(conditions) + ")" if conditions else "true"

    @staticmethod
    def any(conditions: Sequence[str]) -> str:
        return "(" + " OR ".join(conditions) + ")" if conditions else "false"

    @staticmethod
    def negation(condition: str) -> str:
        return f"(NOT (({condition}) ?? false))"


def metric_of(collection: Collection) -> str:
    own = (index for index in collection.indexes() if index["path"] == collection.vector_path)
    return next((str(index["metric"]) for index in own), "cosine")


def keywords_of(query: str) -> str:
    """As much of the start of `query` as a keyword search takes."""
    words = re.finditer(r"[^\W_]+", query)
    beyond = next(islice(words, _WORDS_MAX, None), None)
    return query if beyond is None else query[: beyond.start()]


def vector_of(path: str, document: dict[str, Any] | None) -> list[float] | None:
    value: Any = document
    for step in steps_of(path):
        value = value.get(step) if isinstance(value, dict) else None
    return value if isinstance(value, list) else None


def most_diverse(
    path: str, query: Sequence[float], hits: Sequence[Hit], k: int, relevance: float
) -> list[Hit]:
    """Chooses `k` of `hits`, which have their vectors at `path`, by maximal marginal relevance.

    Each next hit has the best mix of its cosine to the query, weighted by `relevance`, and its
    greatest cosine to a hit that has been chosen, which counts against it.
    """
    if not 0 <= relevance <= 1:
        raise ValueError(f"the weight of relevance must be from 0 to 1, not {relevance}")
    # A hybrid search can find a document that has no vector.
    hits = [hit for hit in hits if vector_of(path, hit.document) is not None]
    if not hits:
        return []
    vectors = np.array([query, *(vector_of(path, hit.document) for hit in hits)], float)
    vectors /= np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), np.finfo(float).tiny)
    to_query, candidates = vectors[1:] @ vectors[0], vectors[1:]
    chosen = [int(to_query.argmax())]
    while len(chosen) < min(k, len(hits)):
        to_chosen = (candidates @ candidates[chosen].T).max(axis=1)
        scores = relevance * to_query - (1 - relevance) * to_chosen
        scores[chosen] = -np.inf
        chosen.append(int(scores.argmax()))
    return [hits[place] for place in chosen[:k]]
