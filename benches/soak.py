"""Mixed writes, deletes, filtered searches and process kills, at a small memory limit.

A child process runs numbered steps, each determined by its number, and is killed at a random time.
The next child checks that the store matches the model as of the last acknowledged step, or as of
the step after it.
"""

import argparse
import contextlib
import multiprocessing
import os
import random
import signal
import tempfile
import threading
import time
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import chainleaf
import report
from matrices import read_fbin, shape_of

MEMORY, IDS, BATCH, GROUPS = "32MiB", 30_000, 100, 8
LIVES_SECONDS = (3, 20, 2, 10, 200)
COLUMNS = ["Anonymous RSS, MiB", "Disk, MiB", "Open files", "Recall@10"]

Numbers = NDArray[np.int64]


def step(number: int, rows: int) -> tuple[Numbers, Numbers]:
    """The ids that a step writes, and for each the data set row to store, or -1 to delete it."""
    chance = np.random.default_rng(number)
    ids = chance.choice(IDS, BATCH, replace=False)
    return ids, chance.integers(rows, size=BATCH) if number % 4 else np.full(BATCH, -1)


def resources(store: Path) -> list[float]:
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    disk = 0
    for folder, _, names in os.walk(store):
        for name in names:
            try:
                disk += os.stat(f"{folder}/{name}").st_size
            except FileNotFoundError:
                continue
    return [
        int(status["RssAnon"].split()[0]) / 1024,
        disk / 2**20,
        len(os.listdir("/proc/self/fd")),
    ]


class Life:
    def __init__(self, data: Path, store: Path, acknowledged: int) -> None:
        self.base = np.memmap(data / "base.fbin", "f4", "r", 8, shape_of(data / "base.fbin"))
        self.queries, self.store = read_fbin(data / "query.fbin"), store
        self.collection = chainleaf.open(store, memory=MEMORY).collection()
        self.row_of, self.steps = np.full(IDS, -1), 0
        stored = np.full(IDS, -1)
        for id, row in self.collection.query("SELECT VALUE [c.id, c.row] FROM c"):
            stored[id] = row
        while self.steps < acknowledged or (
            self.steps == acknowledged and (stored != self.row_of).any()
        ):
            self.advance()
        assert (stored == self.row_of).all() and not self.collection.check()["problems"]

    def advance(self) -> tuple[Numbers, Numbers]:
        ids, rows = step(self.steps, len(self.base))
        self.row_of[ids], self.steps = rows, self.steps + 1
        return ids, rows

    def write(self) -> None:
        ids, rows = self.advance()
        if rows[0] < 0:
            self.collection.delete(ids)
        else:
            documents = [
                {"id": id, "row": row, "group": row % GROUPS}
                for id, row in zip(ids, rows, strict=True)
            ]
            self.collection.upsert(documents, self.base[rows])

    def search(self) -> float:
        query, groups = random.choice(self.queries), random.randint(1, GROUPS)
        hits = self.collection.search(query, filter=f"c['group'] < {groups}")
        matches = self.row_of[(self.row_of >= 0) & (self.row_of % GROUPS < groups)]
        scores = np.concatenate([self.base[some] @ query for some in np.array_split(matches, 32)])
        assert len(hits) == min(10, len(matches))
        for hit in hits:
            row = self.row_of[int(hit.id)]
            assert row in matches and abs(self.base[row] @ query - hit.score) < 1e-4
        return float(np.mean([hit.score > np.sort(scores)[-len(hits)] - 1e-5 for hit in hits] or 1))


def live(data: Path, store: Path, acknowledged: int, parent: Connection) -> None:
    life = Life(data, store, acknowledged)
    parent.send((life.steps, None))
    while True:
        life.write()
        parent.send((life.steps, None))
        if life.steps % 5 == 0:
            parent.send((life.steps, [*resources(store), life.search()]))


def soak(data: Path, store: Path, minutes: float) -> None:
    context, started = multiprocessing.get_context("spawn"), time.monotonic()
    steps, kills, samples = 0, 0, []
    while (left := started + 60 * minutes - time.monotonic()) > 0:
        ours, theirs = context.Pipe(duplex=False)
        child = context.Process(target=live, args=(data, store, steps, theirs), daemon=True)
        child.start()
        theirs.close()
        span = LIVES_SECONDS[kills % len(LIVES_SECONDS)] * random.uniform(0.5, 1.5)
        killer = threading.Timer(min(span, left), child.kill)
        killer.start()
        with contextlib.suppress(EOFError):
            while True:
                steps, sample = ours.recv()
                samples += [[time.monotonic() - started, *sample]] if sample else []
        killer.cancel()
        child.join()
        if child.exitcode != -signal.SIGKILL:
            raise SystemExit(f"the store and the model differ after {steps} steps")
        kills += 1
    Life(data, store, steps)

    table = np.array(samples)
    sixths = [table[table[:, 0] // (10 * minutes) == sixth, 1:] for sixth in range(6)]
    levels = np.array([[*sixth[:, :3].max(axis=0), sixth[:, 3].mean()] for sixth in sixths])
    cells = (
        "{} {:.0f} {:.0f} {:.0f} {:.3f}".format(at + 1, *level).split()
        for at, level in enumerate(levels)
    )
    report.table(["Sixth of the time", *COLUMNS], cells)
    print(f"\n{steps:,} batches of {BATCH} rows, and {kills} kills.")
    if (levels[4:, :3].max(axis=0) > 1.25 * levels[:3, :3].max(axis=0)).any() or levels[
        :, 3
    ].min() < 0.95:
        raise SystemExit("something does not stay level")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of a data set")
    parser.add_argument("--minutes", type=float, default=30)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.data) as scratch:
        soak(options.data, Path(scratch), options.minutes)
