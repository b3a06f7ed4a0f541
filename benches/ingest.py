"""Ingest on a local SSD for each maximum delta chain length, and query latency during ingest.

The time breakdown is of the linker, which links new rows into the graph. The time for reading a
code includes computing with it, since that happens while the value is borrowed from the tree.
"""

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import report
from chainleaf_cli import BINARY, run

PARTS = {"codes": "Code reads", "edges": "Adjacency reads", "rest": "diskann", "commit": "Commit"}


def ingest(options: argparse.Namespace, *flags: object) -> dict[str, Any]:
    with tempfile.TemporaryDirectory(dir=options.directory or options.data) as store:
        result: dict[str, Any] = json.loads(
            run(BINARY.with_name("ingest"), options.data, store, *flags)
        )
    return result


def by_chain_length(options: argparse.Namespace) -> None:
    runs = {length: ingest(options, "--chain-length", length) for length in options.lengths}
    times = {
        name: [run["microseconds"][part] for run in runs.values()] for part, name in PARTS.items()
    }
    rows = [
        [length, f"{run['rate']:,.0f}", *(f"{part[at]:.0f}" for part in times.values())]
        for at, (length, run) in enumerate(runs.items())
    ]
    report.table(["Chain length", "Vectors a second", *(f"{name}, µs" for name in times)], rows)

    whole, [rates, split] = report.figure(2)
    for length, result in runs.items():
        done, seconds = np.array(result["progress"])[:: len(result["progress"]) // 12].T
        rates.plot(done[1:], np.diff(done) / np.diff(seconds), label=str(length))
    rates.set(xlabel="Vectors ingested", ylabel="Vectors a second", ylim=(0, None))
    rates.legend(title="Chain length", ncols=4)
    report.bars(split, [str(length) for length in runs], times)
    split.set(xlabel="µs for each vector", ylabel="Chain length")
    report.save(whole, options.plot)


def with_queries(options: argparse.Namespace) -> None:
    result = ingest(options, "--queries")
    form = "{rate:,.0f} {p50_ms:.2f} {p99_ms:.2f}"
    rows = [
        [label, *form.format(**result[key]).split()]
        for key, label in [("busy", "During the last half of the ingest"), ("idle", "After it")]
    ]
    report.table(["One thread of queries", "A second", "p50, ms", "p99, ms"], rows)
    print(f"\nIngest: {result['rate']:,.0f} a second. Recall@10 after: {result['recall']:.3f}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of a data set")
    parser.add_argument("--directory", type=Path, help="where to make the stores")
    parser.add_argument("--lengths", type=int, nargs="+", default=[1, 2, 4, 8, 16, 32, 64])
    parser.add_argument("--plot", type=Path, default=Path("ingest.svg"))
    options = parser.parse_args()
    by_chain_length(options)
    with_queries(options)
