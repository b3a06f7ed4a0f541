"""What the soak's store must hold. Each step is determined by its number."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from matrices import Floats, shape_of

MEMORY, IDS, GROUPS, WORDS = "32MiB", 30_000, 8, 500
BATCH_ROWS = 100
BULK_ROWS = 12_000
"""Enough for a bulk build in each of two partitions."""
LAYOUTS: tuple[Literal["compact", "packed"], ...] = ("compact", "packed")
PARTITIONS = (1, 2, 3)
BULK_STEPS, LAYOUT_STEPS, PARTITION_STEPS = 170, 110, 130
"""How often there is a bulk load, and how often the layout and the count of partitions change."""

Numbers = NDArray[np.int64]


@dataclass(frozen=True)
class Step:
    ids: Numbers
    rows: Numbers
    """For each id, the data set's row to store, or -1 to delete it."""
    layout: Literal["compact", "packed"]
    partitions: int

    @staticmethod
    def numbered(number: int, rows: int) -> "Step":
        chance, is_bulk = np.random.default_rng(number), number % BULK_STEPS == 0
        ids = chance.choice(IDS, BULK_ROWS if is_bulk else BATCH_ROWS, replace=False)
        deletes = number % 4 == 0 and not is_bulk
        return Step(
            ids,
            np.full(len(ids), -1) if deletes else chance.integers(rows, size=len(ids)),
            LAYOUTS[number // LAYOUT_STEPS % len(LAYOUTS)],
            PARTITIONS[number // PARTITION_STEPS % len(PARTITIONS)],
        )


def document(id: int, row: int, step: int) -> dict[str, Any]:
    text = f"word{row % WORDS} and some more"
    return {"id": id, "row": row, "step": step, "group": row % GROUPS, "text": text}


def rows_after(steps: int, rows: int) -> Numbers:
    """The row of each id, or -1."""
    row_of = np.full(IDS, -1)
    for number in range(steps):
        step = Step.numbered(number, rows)
        row_of[step.ids] = step.rows
    return row_of


def vectors_of(data: Path) -> Floats:
    return np.memmap(data / "base.fbin", "f4", "r", 8, shape_of(data / "base.fbin"))
