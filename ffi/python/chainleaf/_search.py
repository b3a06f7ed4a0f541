"""The settings of a search."""

from collections.abc import Mapping
from typing import Any, TypedDict

from numpy.typing import ArrayLike

from . import _native
from ._arguments import Floats, count, floats, numbers, optional_count
from .errors import InvalidError

Parameters = Mapping[str, Any]


class Tuning(TypedDict, total=False):
    """The keywords that every kind of search takes."""

    filter: str | None
    parameters: Parameters | None
    list_size: int | None
    rerank: int | None
    exact: bool
    ids_only: bool
    group_by: str | None
    text: str | None
    text_path: str | None
    weights: tuple[float, float] | None


def search_of(
    k: int,
    vector_path: str | None,
    *,
    filter: str | None = None,
    parameters: Parameters | None = None,
    list_size: int | None = None,
    rerank: int | None = None,
    exact: bool = False,
    ids_only: bool = False,
    group_by: str | None = None,
    text: str | None = None,
    text_path: str | None = None,
    weights: tuple[float, float] | None = None,
) -> _native.Search:
    """`vector_path` is None for a search that has no vector."""
    if vector_path is None and text is None:
        raise InvalidError("give a vector, or text=, or both")
    sizes = optional_count("list_size", list_size), optional_count("rerank", rerank)
    words = None
    if text is not None:
        words = text, text_path, None if weights is None else _pair(weights)
    elif text_path is not None or weights is not None:
        raise InvalidError("text_path and weights are for a search that has text=")
    paths, condition = (vector_path, group_by), (filter, parameters)
    return _native.Search(count("k", k), sizes, exact, ids_only, paths, condition, words)


def _pair(weights: tuple[float, float]) -> tuple[float, float]:
    if len(weights) != 2:
        raise InvalidError("weights must be two numbers: the vector's, and the text's")
    return weights[0], weights[1]


def query_of(vector: ArrayLike | None) -> Floats | None:
    if isinstance(vector, str):
        raise InvalidError("vector must be a list of numbers; to search for words, pass text=")
    return None if vector is None else floats(numbers("vector", vector, 1))
