"""Converts data frames to the native module's form, and its tables to data frames.

It imports pandas and pyarrow only when a caller asks for their types.
"""

import importlib
import re
import sys
from collections.abc import Collection
from types import ModuleType
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from . import _native
from ._arguments import path_of
from .errors import InvalidError

if TYPE_CHECKING:
    import pandas
    import pyarrow


class Frame(Protocol):
    """A pandas or Polars data frame, an Arrow table, or any other source of an Arrow stream."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...  # noqa: ANN401


def _optional(name: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"this needs {name}: pip install 'chainleaf[{extra}]'") from error


def _is_instance(value: object, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def frame_of(source: object, vector_paths: Collection[str]) -> _native.Frame | None:
    """Returns None if `source` is not a frame."""
    if _is_instance(source, "pandas", "DataFrame"):
        return _from_pandas(source, vector_paths)
    if _is_instance(source, "polars", "DataFrame"):
        return _from_polars(source)
    if _is_instance(source, "polars", "LazyFrame"):
        raise TypeError("a LazyFrame has no rows yet; call its collect() first")
    # A column can export a stream too, and is read as a list of documents.
    is_column = hasattr(source, "dtype") or hasattr(source, "type")
    if hasattr(source, "__arrow_c_stream__") and not is_column:
        return _native.Frame(source, [])
    return None


def _from_pandas(frame: "pandas.DataFrame", vector_paths: Collection[str]) -> _native.Frame:
    arrow = _optional("pyarrow", "pandas")
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if named:
        frame = frame.reset_index(level=named)
    names, arrays, objects = [], [], []
    for position, (name, column) in enumerate(frame.items()):
        # Arrow has periods as counts of their unit.
        if column.dtype.name.startswith("period"):
            column = column.astype(str).where(column.notna())
        # Arrow would give all the cells of a column of objects one type, and so change some.
        if column.dtype != object or path_of(str(name)) in vector_paths:
            try:
                arrays.append(arrow.array(column))
                names.append(str(name))
                continue
            except (arrow.ArrowException, TypeError, OverflowError):
                pass
        objects.append((position, str(name), column.tolist()))
    if not arrays and not objects:
        return _native.Frame(arrow.table({"__index_level_0__": arrow.nulls(len(frame))}), [])
    return _native.Frame(arrow.table(arrays, names=names) if arrays else None, objects)


def _from_polars(frame: Any) -> _native.Frame:  # noqa: ANN401
    # Polars exports Python objects as their addresses, and the type Null in a form of its own.
    objects = [
        (position, column.name, column.to_list())
        for position, column in enumerate(frame.get_columns())
        if re.search(r"\b(Object|Null)\b", repr(column.dtype))
    ]
    rest = frame.drop([name for _, name, _ in objects])
    return _native.Frame(rest if rest.width else None, objects)


def require_ids(frame: _native.Frame) -> None:
    if len(frame) and "id" not in frame.names():
        way_out = "rename one, name the index 'id', or pass ids="
        raise InvalidError(f"the frame has no column 'id', only {frame.names()[:20]}; {way_out}")


def to_arrow(table: _native.Table) -> "pyarrow.Table":
    return _optional("pyarrow", "arrow").RecordBatchReader.from_stream(table).read_all()


def to_pandas(table: _native.Table) -> "pandas.DataFrame":
    pandas = _optional("pandas", "pandas")

    def series(kind: str, cells: Any) -> object:  # noqa: ANN401
        if kind != "float32":
            return pandas.Series(cells, dtype=None if kind == "text" else kind)
        numbers, present = cells
        matrix = np.frombuffer(numbers, np.float32).reshape(len(present), -1) if present else ()
        rows = [row if is_there else None for row, is_there in zip(matrix, present, strict=True)]
        return pandas.Series(rows, dtype=object)

    return pandas.DataFrame({name: series(kind, cells) for name, kind, cells in table.columns()})
