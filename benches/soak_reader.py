"""The soak's reader. It outlives every writer, and keeps a copy by following the change feed."""

import random
from functools import lru_cache
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np

import chainleaf
import soak_model as model
from soak_model import IDS, Step


class Reader:
    def __init__(self, data: Path, store: Path) -> None:
        self.base = model.vectors_of(data)
        self.db = chainleaf.open(store, memory=model.MEMORY, read_only=True)
        self.collection = self.db.collection()
        self.row_of, self.step_of = np.full(IDS, -1), np.full(IDS, -1)
        self.token: str | None = None
        self.changes = 0
        self.written_by = lru_cache(16)(self.read_step)

    def read_step(self, number: int) -> dict[int, int]:
        step = Step.numbered(number, len(self.base))
        return dict(zip(step.ids.tolist(), step.rows.tolist(), strict=True))

    def follow(self) -> None:
        changes = self.collection.changes(since=self.token)
        for change in changes:
            self.changes += 1
            if not change.id.isdigit():
                continue
            id, found = int(change.id), change.document
            if found is None:
                self.row_of[id] = -1
                continue
            row, step = found["row"], found["step"]
            assert np.array_equal(np.float32(found.pop("embedding")), self.base[row])
            assert found == model.document(id, row, step)
            assert self.written_by(step)[id] == row and step >= self.step_of[id]
            self.row_of[id], self.step_of[id] = row, step
        self.token = changes.continuation

    def search(self) -> None:
        query = self.base[random.randrange(len(self.base))]
        for hit in self.collection.search(query):
            assert hit.document and abs(self.base[hit.document["row"]] @ query - hit.score) < 1e-4


def live(data: Path, store: Path, parent: Connection) -> None:
    """The parent sends the count of steps once the last writer has closed the store."""
    reader, is_last = Reader(data, store), False
    while not is_last:
        is_last = parent.poll(1)
        reader.db.refresh()
        reader.follow()
        reader.search()
    assert (reader.row_of == model.rows_after(parent.recv(), len(reader.base))).all()
    parent.send(reader.changes)
