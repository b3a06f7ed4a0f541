"""Ingest and queries beside hnswlib, in one run.

Both build on two threads. Our time is the whole `import` command: reading the files, syncing each
batch, finishing the graph and closing. hnswlib's is `add_items` on vectors already in memory.
Queries run one at a time on one thread, in each engine's own loop, and the best of three
alternating rounds counts. A rate at a given recall is interpolated between the settings around it.
"""

import argparse
import tempfile
import time
from pathlib import Path

import hnswlib
import numpy as np

from chainleaf_cli import chainleaf
from matrices import Floats, Rows, read_fbin, read_ibin, recall

THREADS = 2
ROUNDS = 3
LIST_SIZES = [10, 14, 20, 28, 40, 56, 80, 110, 160, 240, 400]

Curve = list[tuple[float, float]]
"""Recall and queries a second, for each list size."""


def hnswlib_curve(index: hnswlib.Index, queries: Floats, truth: Rows) -> Curve:
    curve = []
    for list_size in LIST_SIZES:
        index.set_ef(list_size)
        started = time.perf_counter()
        found, _ = index.knn_query(queries, k=10, num_threads=1)
        rate = len(queries) / (time.perf_counter() - started)
        curve.append((recall(found, truth), rate))
    return curve


def our_curve(store: Path, data: Path, memory: str) -> Curve:
    files = ("--queries", data / "query.fbin", "--truth", data / "truth.ibin")
    sizes = ",".join(map(str, LIST_SIZES))
    lines = chainleaf("eval", store, *files, "--list-size", sizes, "--memory", memory)
    return [(line["recall"], line["queries_per_second"]) for line in lines]


def rate_at(wanted: float, rounds: list[Curve]) -> float:
    recalls, rates = np.max(rounds, axis=0).T
    return float(np.exp(np.interp(wanted, recalls, np.log(rates), right=np.nan)))


def compare(data: Path, store: Path, memory: str, recalls: list[float]) -> None:
    base, queries = read_fbin(data / "base.fbin"), read_fbin(data / "query.fbin")
    truth = read_ibin(data / "truth.ibin")

    started = time.perf_counter()
    files = (data / "documents.jsonl", "--vectors", data / "base.fbin")
    chainleaf("import", store, *files, "--threads", THREADS, "--memory", memory)
    our_ingest = len(base) / (time.perf_counter() - started)

    # The vectors have unit length, so the inner product is the cosine, and is the quicker.
    index = hnswlib.Index(space="ip", dim=base.shape[1])
    index.init_index(len(base), M=16, ef_construction=100)
    started = time.perf_counter()
    index.add_items(base, num_threads=THREADS)
    rows = [("Inserts a second", our_ingest, len(base) / (time.perf_counter() - started))]

    ours, theirs = [], []
    for _ in range(ROUNDS):
        ours.append(our_curve(store, data, memory))
        theirs.append(hnswlib_curve(index, queries, truth))
    for wanted in recalls:
        label = f"Queries a second at recall {wanted}"
        rows.append((label, rate_at(wanted, ours), rate_at(wanted, theirs)))

    print(f"| `{data.name}` | Chainleaf | hnswlib | Ratio |\n|---|---|---|---|")
    for label, our, their in rows:
        print(f"| {label} | {our:,.0f} | {their:,.0f} | {our / their:.2f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of a data set")
    parser.add_argument("--memory", default="512MiB")
    parser.add_argument("--recall", type=float, nargs="+", default=[0.95, 0.99])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.data) as scratch:
        compare(options.data, Path(scratch, "store"), options.memory, options.recall)
