"""The soak's writer. It checks what its predecessor left, and takes steps until it is killed."""

import os
import random
import time
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np

import chainleaf
import soak_model as model
from matrices import read_fbin
from soak_model import GROUPS, IDS, WORDS, Step

TTL_SECONDS = 3
FEED_RETENTION_SECONDS = 120
JOURNAL_KEYS = 500


def create(data: Path, store: Path) -> None:
    with chainleaf.open(store, memory=model.MEMORY) as db:
        collection = db.collection(dimensions=model.vectors_of(data).shape[1])
        collection.add_text_index("/text")
        collection.set_default_ttl(-1)
        collection.enable_change_feed(retention=FEED_RETENTION_SECONDS)
        db.keyspace("journal", compression="zstd")


def resources(store: Path) -> list[float]:
    """Anonymous RSS and disk in MiB, and open files."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    disk = 0
    for folder, _, names in os.walk(store):
        for name in names:
            with suppress(FileNotFoundError):
                disk += os.stat(f"{folder}/{name}").st_size
    memory = int(status["RssAnon"].split()[0]) / 1024
    return [memory, disk / 2**20, len(os.listdir("/proc/self/fd"))]


def journal_entry(number: int) -> tuple[bytes, bytes]:
    return b"%d" % (number % JOURNAL_KEYS), b"step %d " % number * 200


class Writer:
    def __init__(self, data: Path, store: Path, acknowledged: int) -> None:
        self.base, self.queries = model.vectors_of(data), read_fbin(data / "query.fbin")
        self.db = chainleaf.open(store, memory=model.MEMORY)
        self.collection, self.journal = self.db.collection(), self.db.keyspace("journal")
        self.row_of, self.steps = model.rows_after(acknowledged, len(self.base)), acknowledged
        self.check_recovery()

    def check_recovery(self) -> None:
        stored = np.full(IDS, -1)
        query = "SELECT VALUE [c.id, c.row] FROM c WHERE IS_DEFINED(c.row)"
        for id, row in self.collection.query(query):
            stored[id] = row
        step, later = Step.numbered(self.steps, len(self.base)), self.row_of.copy()
        later[step.ids] = step.rows
        is_old, is_new = stored == self.row_of, stored == later
        assert (is_old | is_new).all()
        if len(step.ids) == model.BATCH_ROWS and len(self.collection.partitions()) == 1:
            assert is_old.all() or is_new.all(), "a batch is atomic within a partition"
        for number in range(max(0, self.steps - JOURNAL_KEYS + 1), self.steps):
            key, value = journal_entry(number)
            assert self.journal[key] == value
        assert self.collection.check()["problems"] == []

    def write(self) -> None:
        number, collection = self.steps, self.collection
        step = Step.numbered(number, len(self.base))
        if collection.indexes()[0]["layout"] != step.layout:
            collection.set_layout(step.layout)
        if len(collection.partitions()) != step.partitions:
            collection.repartition(step.partitions)
        if step.rows[0] < 0:
            collection.delete(step.ids)
        else:
            pairs = zip(step.ids, step.rows, strict=True)
            documents = [model.document(id, row, number) for id, row in pairs]
            collection.upsert(documents, self.base[step.rows])
        self.journal.write([journal_entry(number)], sync=True)
        self.row_of[step.ids], self.steps = step.rows, number + 1

    def search(self) -> float:
        """Checks a filtered vector search, and returns its recall."""
        query, groups = random.choice(self.queries), random.randint(1, GROUPS)
        hits = self.collection.search(query, filter=f"c['group'] < {groups}")
        matches = self.row_of[(self.row_of >= 0) & (self.row_of % GROUPS < groups)]
        scores = np.concatenate([self.base[some] @ query for some in np.array_split(matches, 32)])
        assert len(hits) == min(10, len(matches))
        for hit in hits:
            row = self.row_of[int(hit.id)]
            assert row in matches and abs(self.base[row] @ query - hit.score) < 1e-4
        return float(np.mean([hit.score > np.sort(scores)[-len(hits)] - 1e-5 for hit in hits] or 1))

    def check_text(self) -> None:
        word = random.randrange(WORDS)
        found = sorted(int(hit.id) for hit in self.collection.search(text=f"word{word}", k=500))
        assert found == list(np.flatnonzero((self.row_of >= 0) & (self.row_of % WORDS == word)))

    def check_expiry(self) -> None:
        id, began = f"brief {self.steps}", time.time()
        self.collection.upsert([{"id": id, "ttl": TTL_SECONDS}])
        query = "SELECT VALUE [c.id, c._ts] FROM c WHERE IS_DEFINED(c.ttl)"
        written_at = dict(self.collection.query(query))
        assert id in written_at or time.time() > began + TTL_SECONDS - 1
        assert all(seconds + TTL_SECONDS + 1 >= began for seconds in written_at.values())


def live(data: Path, store: Path, acknowledged: int, parent: Connection) -> None:
    writer = Writer(data, store, acknowledged)
    while True:
        writer.write()
        parent.send((writer.steps, None))
        if writer.steps % 3 == 0:
            writer.check_text()
            writer.check_expiry()
            parent.send((writer.steps, [*resources(store), writer.search()]))
