"""Warns of writes after which a search would not find what the caller probably expects."""

import sys
import warnings
from collections.abc import Mapping
from typing import Any

from . import _native
from ._arguments import path_of, steps_of
from ._rows import Rows

_VECTOR_NAMES = {"vector", "vectors", "vec", "embedding", "embeddings", "emb", "values"}
_LIKELY_DIMENSIONS_MIN = 32


def _warn(message: str) -> None:
    """Attributes the warning to the first caller outside this package."""
    level = 2
    while (frame := sys._getframe(level - 1)).f_back:
        if frame.f_globals.get("__name__", "").partition(".")[0] != __package__:
            break
        level += 1
    warnings.warn(message, stacklevel=level)


class Mistakes:
    """Checks the batches of one write, and warns at most once."""

    def __init__(self, native: _native.Collection, rows: Rows, *, replaces: bool) -> None:
        self._native, self._rows, self._replaces = native, rows, replaces
        self._has_warned = False

    def check(self, documents: _native.Documents) -> None:
        if not self._has_warned and (
            message := self._lost(documents) or self._misplaced(documents)
        ):
            self._has_warned = True
            _warn(message)

    def _lost(self, documents: _native.Documents) -> str | None:
        # In a frame, None does not show that the caller means to remove a vector.
        is_frame = self._rows.frame is not None
        if not (lost := self._replaces and self._native.first_lost_vector(documents, is_frame)):
            return None
        id, path = lost
        return (
            f"document {id!r} has no vector at {path}, so it loses the one that it had; to keep "
            f"that, change the document with update(); to remove it, update() it to None"
        )

    def _misplaced(self, documents: _native.Documents) -> str | None:
        rows = self._rows
        for name, length in documents.lists_of_fractions() if rows.vectors is None else ():
            if path_of(name) in rows.paths:
                continue
            dimensions = self._native.vector_paths().get(rows.path)
            is_long = length >= _LIKELY_DIMENSIONS_MIN and dimensions in (None, length)
            if is_long or name.lower() in _VECTOR_NAMES:
                if any(documents.dimensions(path) is not None for path in rows.paths):
                    return None
                return (
                    f"{name!r} looks like a vector, but searches read {rows.path}, where these "
                    f"documents have none; rename it, or pass vector_path={path_of(name)!r}"
                )
        return None


def check_update(native: _native.Collection, values: Mapping[str, Any]) -> None:
    """`values` has the new value at each path that an update sets."""
    for path in native.vector_paths():
        name, *within = steps_of(path)
        if within and path not in values and (value := values.get(path_of(name))) is not None:
            for step in within:
                value = value.get(step, ...) if isinstance(value, Mapping) else ...
            if value is ...:
                _warn(f"setting {name!r} removes any vector at {path}; to keep it, call patch()")
