"""Extracts the values of data frames without changing them."""

import base64
import math
from typing import TYPE_CHECKING, Any

import numpy
from dask._expr import Expr

if TYPE_CHECKING:
    import pandas
    from dask.dataframe import DataFrame


def with_objects_kept(frame: "DataFrame") -> "DataFrame":
    """Returns `frame` without the steps in which Dask converts lists, booleans and dates to text.

    By default, Dask converts every column of Python objects when it creates a frame.
    """
    rebuilt: dict[str, Any] = {}

    def rebuild(step: Any) -> Any:  # noqa: ANN401
        if not isinstance(step, Expr):
            return step
        if step._name not in rebuilt:
            kind, operands = type(step), [rebuild(operand) for operand in step.operands]
            if kind.__name__ == "ArrowStringConversion":
                new = operands[0]
            elif "pyarrow_strings_enabled" in kind._parameters:
                new = kind(*operands).substitute_parameters({"pyarrow_strings_enabled": False})
            elif all(own is old for own, old in zip(operands, step.operands, strict=True)):
                new = step
            else:
                new = kind(*operands)
            rebuilt[step._name] = new
        return rebuilt[step._name]

    return type(frame)(rebuild(frame.expr))


def _plain(value: object) -> object:
    """As in Parquet and Arrow, NaN and infinity are null, and bytes are base64."""
    if isinstance(value, float | numpy.floating):
        return value if math.isfinite(value) else None
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, numpy.ndarray) and value.dtype.kind == "f" and numpy.isfinite(value).all():
        return value
    if isinstance(value, list | tuple | numpy.ndarray):
        return [_plain(item) for item in value]
    return value


def _cells(column: "pandas.Series[Any]") -> list[object]:
    if column.dtype.kind == "f":
        # Keep numpy scalars: a Python float would lose the 16-bit or 32-bit type.
        narrow = getattr(column.dtype, "numpy_dtype", column.dtype)
        return list(column.to_numpy(dtype=narrow, na_value=numpy.nan))
    return list(column.astype(object).where(column.notna(), None))


def records(frame: "pandas.DataFrame") -> list[dict[str, object]]:
    columns = {str(name): _cells(column) for name, column in frame.items()}
    return [
        {name: _plain(cells[row]) for name, cells in columns.items()} for row in range(len(frame))
    ]
