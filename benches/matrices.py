"""`.fbin` and `.ibin` files, and exact search."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]
Rows = NDArray[np.uint32]


def shape_of(path: Path) -> tuple[int, int]:
    rows, columns = np.fromfile(path, "<u4", count=2)
    return int(rows), int(columns)


def read_fbin(path: Path) -> Floats:
    return np.fromfile(path, np.float32, offset=8).reshape(shape_of(path))


def read_ibin(path: Path) -> Rows:
    rows, columns = shape_of(path)
    return np.fromfile(path, np.uint32, offset=8, count=rows * columns).reshape(rows, columns)


def write_bin(path: Path, matrix: Floats | Rows) -> None:
    with path.open("wb") as file:
        file.write(np.array(matrix.shape, "<u4").tobytes())
        matrix.tofile(file)


def nearest(base: Floats, queries: Floats, count: int) -> Rows:
    """For each query, the `count` rows of `base` with the highest inner product, best first."""
    found = []
    for group in np.array_split(queries, max(1, len(queries) // 100)):
        ranks = -group @ base.T
        best = np.argpartition(ranks, count - 1)[:, :count]
        order = np.take_along_axis(ranks, best, axis=1).argsort(axis=1, kind="stable")
        found.append(np.take_along_axis(best, order, axis=1))
    return np.concatenate(found).astype(np.uint32)


def recall(found: Rows, truth: Rows) -> float:
    """The fraction of `found` that is in the top k of `truth`, where k is the width of `found`."""
    return float((found[:, :, None] == truth[:, None, : found.shape[1]]).any(axis=2).mean())
