"""Validates the caller's arguments, and converts them to the types of the native module."""

import math
import operator
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, SupportsIndex

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import InvalidError

Floats = NDArray[np.float32]
Id = str | SupportsIndex
Path = str | os.PathLike[str]


@dataclass(frozen=True)
class Options:
    path: str
    memory_bytes: int
    threads: int | None = None
    read_only: bool = False
    create: bool = True
    direct_io: bool = False
    lock_timeout_ms: int = 0


@dataclass(frozen=True)
class Index:
    vector_path: str
    dimensions: int | None = None
    metric: str | None = None
    element: str | None = None
    index: str | None = None
    quantizer: str | None = None
    shard_key: str | None = None
    layout: str | None = None


def count(name: str, number: SupportsIndex, most: int = 2**62) -> int:
    if not 1 <= (number := operator.index(number)) <= most:
        raise InvalidError(f"{name} must be from 1 to {most:,}, not {number}")
    return number


def optional_count(name: str, number: SupportsIndex | None, most: int = 2**62) -> int | None:
    return None if number is None else count(name, number, most)


def milliseconds(name: str, seconds: float) -> int:
    """Rounds up. `math.inf` gives the greatest value, which means for ever."""
    if not seconds >= 0:
        raise InvalidError(f"{name} must be 0 or more seconds, not {seconds}")
    return math.ceil(min(seconds * 1000, 2**64 - 1))


def size(name: str, given: int | str) -> int:
    """Parses a number of bytes, or text such as "512MiB" or "4 GB"."""
    if not isinstance(given, str):
        return count(name, given)
    parts = re.fullmatch(r"\s*(\d{1,15}(?:\.\d+)?) ?(?:([KMGT])(I?))?B?\s*", given.upper())
    if not parts:
        raise InvalidError(f"{name} must be a size such as '512MiB', not {given[:40]!r}")
    unit = (1024 if parts[3] else 1000) ** " KMGT".index(parts[2] or " ")
    return count(name, int(float(parts[1]) * unit))


def identifier(id: Id) -> str:
    if isinstance(id, bool):
        raise TypeError("an id must be a string or a whole number, not bool")
    if isinstance(id, list | tuple | set) or (isinstance(id, np.ndarray) and id.ndim > 0):
        cause = f"an id must be a string or a whole number, not {type(id).__name__}"
        raise TypeError(f"{cause}; to read several documents, call get_many")
    return id if isinstance(id, str) else str(operator.index(id))


def identifiers(ids: Iterable[Id] | Id) -> list[str]:
    if isinstance(ids, bytes | bytearray | memoryview):
        raise TypeError("ids must be strings or whole numbers, not bytes")
    return [
        identifier(id)
        for id in (ids if isinstance(ids, Iterable) and not isinstance(ids, str) else [ids])
    ]


def version(number: SupportsIndex | None) -> int | None:
    if isinstance(number, bool):
        raise TypeError("if_version must be a version, not bool")
    return optional_count("if_version", number, 2**64 - 1)


def field_list(fields: Iterable[str] | None) -> list[str] | None:
    if isinstance(fields, str):
        raise TypeError(f"fields must be a list, such as [{fields!r}]")
    return None if fields is None else list(fields)


def path_of(name: str) -> str:
    """The path of the top-level property with this name."""
    return "/" + name.replace("~", "~0").replace("/", "~1")


def steps_of(path: str) -> list[str]:
    return [step.replace("~1", "/").replace("~0", "~") for step in path.split("/")[1:]]


def numbers(name: str, given: ArrayLike, axes: int) -> NDArray[Any]:
    """Converts `given` to a real array with `axes` axes. A numpy array is not copied."""
    if type(given) is np.ndarray and given.ndim == axes and given.dtype.kind == "f":
        return given
    wanted = "a list of numbers" if axes == 1 else "a matrix of numbers, with a row for each vector"
    try:
        array = np.asarray(given)
        if array.dtype == object and array.ndim == 1:
            array = np.asarray(array.tolist())
    except ValueError:
        raise InvalidError(f"{name} must be {wanted}; its rows differ in length") from None
    if array.size == 0 and array.ndim < axes:
        return array.reshape(0, 1)
    if array.ndim == 2 and axes == 1 and len(array) == 1:
        array = array[0]
    if array.ndim != axes or not np.can_cast(array.dtype, np.longdouble):
        raise InvalidError(f"{name} must be {wanted}, not {array.dtype} of shape {array.shape}")
    return array


def floats(array: NDArray[Any]) -> Floats:
    """Converts to float32. An overflow becomes infinity, which the store refuses by position."""
    if array.dtype == np.float32 and array.flags.aligned:
        return array
    with np.errstate(over="ignore"):
        return array.astype(np.float32)
