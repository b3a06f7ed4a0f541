"""Ten million generated rows, ingested and queried in 2 GiB.

A row is a point of a mixture of Gaussians in 16 dimensions, mapped into 96, with a little noise.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import report
from chainleaf_cli import chainleaf, measured, timed_import
from matrices import Floats, nearest, write_bin

DIMENSIONS, LATENT, CLUSTERS, QUERIES, BLOCK_ROWS = 96, 16, 1000, 1000, 100_000
MEMORY = "2GiB"


def blocks() -> Iterator[Floats]:
    random = np.random.default_rng(1)
    centres = random.standard_normal((CLUSTERS, LATENT), np.float32)
    axes = random.standard_normal((LATENT, DIMENSIONS), np.float32)
    while True:
        latent = centres[random.integers(CLUSTERS, size=BLOCK_ROWS)]
        latent += 0.5 * random.standard_normal(latent.shape, np.float32)
        rows = latent @ axes + 0.3 * random.standard_normal((BLOCK_ROWS, DIMENSIONS), np.float32)
        yield rows / np.linalg.norm(rows, axis=1, keepdims=True)


def generate(folder: Path, rows: int) -> None:
    source, candidates, scores = blocks(), [], []
    queries = next(source)[:QUERIES]
    with (folder / "base.fbin").open("wb") as file:
        np.array([rows, DIMENSIONS], "<u4").tofile(file)
        for first in range(0, rows, BLOCK_ROWS):
            block = next(source)[: rows - first]
            block.tofile(file)
            best = nearest(block, queries, 10)
            candidates.append(best + first)
            scores.append(np.einsum("qd,qkd->qk", queries, block[best]))
    order = np.argsort(-np.hstack(scores), axis=1)[:, :10]
    write_bin(folder / "truth.ibin", np.take_along_axis(np.hstack(candidates), order, axis=1))
    write_bin(folder / "query.fbin", queries)


def measure(folder: Path, rows: int) -> None:
    store = folder / "store"
    done = timed_import(store, folder / "base.fbin", "--memory", MEMORY)
    disk = chainleaf("stats", store)[0]["disk_bytes"] / 2**30
    print(f"Import: {done.seconds:,.0f} s, peak RSS {done.peak_mib:,.0f} MiB, disk {disk:.1f} GiB.")
    flags = (
        "--queries",
        folder / "query.fbin",
        "--truth",
        folder / "truth.ibin",
        "--memory",
        MEMORY,
    )
    form = (
        "{list_size} {recall:.3f} {p50_ms:.2f} {p99_ms:.2f} {quantized_reads:,.0f} {peak_mib:,.0f}"
    )
    results = (measured("eval", store, *flags, "--list-size", size) for size in (20, 50, 100))
    header = ["List size", "Recall@10", "p50, ms", "p99, ms", "Codes a query", "Peak RSS, MiB"]
    report.table(header, (form.format(**result).split() for result in results))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="where to make the rows and the store")
    parser.add_argument("--rows", type=int, default=10_000_000)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.data) as scratch:
        generate(Path(scratch), options.rows)
        measure(Path(scratch), options.rows)
