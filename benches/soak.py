"""Every feature together, with process kills, at a small memory limit.

A writer takes numbered steps, and is killed at a random time. The steps mix small batches, deletes
and bulk loads with changes of layout, splits and merges. The collection has a text index, expiry
and a change feed, and its documents are compressed. A reader in another process follows the feed.
Both check what they see against a model, and the run fails unless resources and recall stay level.
"""

import argparse
import contextlib
import multiprocessing
import random
import signal
import tempfile
import threading
import time
from pathlib import Path

import numpy as np

import report
import soak_reader
import soak_writer

LIVES_SECONDS = (5, 30, 3, 15, 120)
COLUMNS = ["Most anonymous RSS, MiB", "Most disk, MiB", "Most open files", "Filtered recall@10"]
PROCESSES = multiprocessing.get_context("spawn")

Sample = list[float]


def one_life(data: Path, store: Path, steps: int, seconds: float) -> tuple[int, list[Sample]]:
    """Returns the count of acknowledged steps, and the samples."""
    ours, theirs = PROCESSES.Pipe(duplex=False)
    child = PROCESSES.Process(
        target=soak_writer.live, args=(data, store, steps, theirs), daemon=True
    )
    child.start()
    theirs.close()
    killer, samples = threading.Timer(seconds, child.kill), []
    killer.start()
    with contextlib.suppress(EOFError):
        while True:
            steps, sample = ours.recv()
            samples += [sample] if sample else []
    killer.cancel()
    child.join()
    if child.exitcode != -signal.SIGKILL:
        raise SystemExit(f"the writer failed after {steps} steps")
    return steps, samples


def judge(samples: list[Sample]) -> None:
    sixths = np.array_split(np.array(samples), 6)
    levels = np.array([[*sixth[:, :3].max(axis=0), sixth[:, 3].mean()] for sixth in sixths])
    form = "{} {:.0f} {:.0f} {:.0f} {:.3f}"
    rows = (form.format(at + 1, *level).split() for at, level in enumerate(levels))
    report.table(["Sixth of the steps", *COLUMNS], rows)
    has_grown = levels[4:, :3].max(axis=0) > 1.25 * levels[:3, :3].max(axis=0)
    if has_grown.any() or levels[:, 3].min() < 0.95:
        raise SystemExit("something does not stay level")


def soak(data: Path, store: Path, minutes: float) -> None:
    soak_writer.create(data, store)
    ours, theirs = PROCESSES.Pipe()
    reader = PROCESSES.Process(target=soak_reader.live, args=(data, store, theirs), daemon=True)
    reader.start()
    theirs.close()
    end, steps, kills = time.monotonic() + 60 * minutes, 0, 0
    samples: list[Sample] = []
    while (left := end - time.monotonic()) > 0 and reader.is_alive():
        seconds = LIVES_SECONDS[kills % len(LIVES_SECONDS)] * random.uniform(0.5, 1.5)
        steps, more = one_life(data, store, steps, min(seconds, left))
        kills, samples = kills + 1, samples + more
    last = soak_writer.Writer(data, store, steps)
    last.write()
    last.db.close()
    try:
        ours.send(last.steps)
        changes = ours.recv()
    except (EOFError, OSError):
        raise SystemExit(f"the reader failed after {steps} steps") from None
    print(f"\nThere were {steps:,} steps and {kills} kills. The reader saw {changes:,} changes.")
    judge(samples)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of a data set")
    parser.add_argument("--minutes", type=float, default=30)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.data) as scratch:
        soak(options.data, Path(scratch), options.minutes)
