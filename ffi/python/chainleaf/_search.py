"""The settings of a search."""

from collections.abc import Iterable, Mapping
from typing import Any, TypedDict

from numpy.typing import ArrayLike

from . import _native
from ._arguments import Floats, count, field_list, floats, numbers, optional_count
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
    vector_path: str | None
    with_vectors: bool
    fields: Iterable[str] | None


_OTHER_SPELLINGS = {
    "where": 'filter=, as in filter="c.year > 1900"',
    "filters": 'filter=, as in filter="c.year > 1900"',
    "limit": "k=",
    "top_k": "k=",
    "n_results": "k=",
    "query": "text= for words, or the first argument for a vector",
}


def check_keywords(tuning: Mapping[str, object]) -> None:
    if unknown := tuning.keys() - Tuning.__optional_keys__:
        name = min(unknown)
        way_out = _OTHER_SPELLINGS.get(name, f"one of {', '.join(Tuning.__annotations__)}")
        raise TypeError(f"a search takes no keyword {name!r}; use {way_out}")


def search_of(
    k: int,
    usual_path: str | None,
    *,
    vector_path: str | None = None,
    with_vectors: bool = False,
    fields: Iterable[str] | None = None,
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
    """`usual_path` is the collection's vector path, or None for a search that has no vector."""
    if usual_path is None and text is None:
        raise InvalidError("give a vector, or text=, or both")
    if filter is not None and not isinstance(filter, str):
        cause = f"filter must be text, not {type(filter).__name__}"
        raise TypeError(f'{cause}; write one as "c.year > @y", with parameters={{"@y": 1900}}')
    if ids_only and fields is not None:
        raise InvalidError("a search cannot give both fields and only the ids")
    sizes = optional_count("list_size", list_size), optional_count("rerank", rerank)
    words = None
    if text is not None:
        words = text, text_path, None if weights is None else _pair(weights)
    elif text_path is not None or weights is not None:
        raise InvalidError("text_path and weights are for a search that has text=")
    paths, condition = (vector_path or usual_path, group_by), (filter, parameters)
    contents = ids_only, with_vectors, field_list(fields)
    return _native.Search(count("k", k), sizes, exact, contents, paths, condition, words)


def _pair(weights: tuple[float, float]) -> tuple[float, float]:
    if len(weights) != 2:
        raise InvalidError("weights must be two numbers: the vector's, and the text's")
    return weights[0], weights[1]


def query_of(vector: ArrayLike | None) -> Floats | None:
    if isinstance(vector, str):
        raise InvalidError("vector must be a list of numbers; to search for words, pass text=")
    return None if vector is None else floats(numbers("vector", vector, 1))
