"""Ingest and queries on one and two Dask workers, of one thread each.

A store runs background threads besides the worker's own. So each worker is pinned to one core, to
model a single-core machine, unless `--unpinned` is given. The scheduler and the client run on the
same cores. Ingest is timed until the graphs are complete. The clusters take turns, and the median
is reported.
"""

import argparse
import os
import tempfile
import time
from pathlib import Path

import dask.array
import numpy as np
from dask.delayed import delayed
from distributed import Client, LocalCluster

import chainleaf.dask
import report
from matrices import read_fbin, read_ibin, recall, shape_of

CHUNK_ROWS = 4000


def pin(core: int) -> None:
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), {core})


def measure(client: Client, data: Path, folder: str) -> list[float]:
    rows, dimensions = shape_of(data / "base.fbin")

    def chunk(first: int) -> dask.array.Array:
        shape, offset = (min(CHUNK_ROWS, rows - first), dimensions), 8 + 4 * first * dimensions
        numbers = delayed(np.fromfile)(data / "base.fbin", "f4", shape[0] * shape[1], offset=offset)
        array: dask.array.Array = dask.array.from_delayed(numbers.reshape(shape), shape, "f4")
        return array

    base = dask.array.concatenate([chunk(first) for first in range(0, rows, CHUNK_ROWS)])
    queries = read_fbin(data / "query.fbin")
    with chainleaf.dask.open(client, folder, memory="512MiB") as db:
        collection = db.collection(dimensions=dimensions)
        started = time.perf_counter()
        collection.ingest(vectors=base)
        collection.catch_up()
        ingested = time.perf_counter()
        answers = collection.search_many(queries, ids_only=True)
        batched = time.perf_counter()
        for query in queries[:100]:
            collection.search(query)
        single_ms = 10 * (time.perf_counter() - batched)
        if len(collection) != rows:
            raise SystemExit("rows are missing")
    found = np.array([[int(hit.id) for hit in hits] for hits in answers], np.uint32)
    right = recall(found, read_ibin(data / "truth.ibin"))
    return [rows / (ingested - started), len(queries) / (batched - ingested), single_ms, right]


def on_cluster(workers: int, options: argparse.Namespace) -> list[float]:
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
        ) as cluster,
        Client(cluster) as client,
        tempfile.TemporaryDirectory(dir=options.data) as folder,
    ):
        for worker, core in zip(
            () if options.unpinned else client.nthreads(),
            sorted(os.sched_getaffinity(0)),
            strict=False,
        ):
            client.run(pin, core, workers=[worker])
        return measure(client, options.data, folder)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of a data set")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--unpinned", action="store_true")
    options = parser.parse_args()
    one, two = np.median(
        [[on_cluster(count, options) for count in (1, 2)] for _ in range(options.rounds)], axis=0
    )
    header = [
        "Workers and partitions",
        "Inserts a second",
        "Batched queries a second",
        "One query, ms",
        "Recall@10",
    ]
    form = "{} {:,.0f} {:,.0f} {:.1f} {:.3f}"
    report.table(header, [form.format(1, *one).split(), form.format(2, *two).split()])
    print(f"\nTwo workers ingest {two[0] / one[0]:.2f}× as fast as one.")
