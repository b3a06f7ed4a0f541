"""Ingest on a local SSD by both paths, query latency during ingest, and the cost of delta chains.

The bulk path gets batches of 1,000 rows as fast as they can be written. The streaming path gets
batches of 100, each of which is linked before the next.

The time breakdown for chain lengths is of the linker. The time for reading a code includes
computing with it, since that happens while the value is borrowed from the tree.
"""

import argparse
import json
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import report
from chainleaf_cli import BINARY, run

PARTS = {"codes": "Code reads", "edges": "Adjacency reads", "rest": "diskann", "commit": "Commit"}


STREAM = ("--stream", 100)
INGEST = BINARY.with_name("ingest")


def ingest(options: argparse.Namespace, *flags: object, binary: Path = INGEST) -> dict[str, Any]:
    with tempfile.TemporaryDirectory(dir=options.directory or options.data) as store:
        result: dict[str, Any] = json.loads(run(binary, options.data, store, *flags))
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


def by_path(options: argparse.Namespace) -> None:
    ways: dict[str, Callable[[], dict[str, Any]]] = {
        "Bulk": lambda: ingest(options),
        "Streaming": lambda: ingest(options, *STREAM),
    }
    if options.earlier:
        ways["Streaming, earlier build"] = lambda: ingest(options, *STREAM, binary=options.earlier)
    rounds = [{name: way() for name, way in ways.items()} for _ in range(options.rounds)]
    best = {
        name: max((runs[name] for runs in rounds), key=lambda run: run["rate"]) for name in ways
    }
    report.table(
        ["Path", "Vectors a second"], ([name, f"{run['rate']:,.0f}"] for name, run in best.items())
    )

    whole, [axes] = report.figure(1)
    for name, colour in ("Bulk", "C0"), ("Streaming", "C1"):
        seconds, committed, linked = np.array(best[name]["progress"]).T
        axes.plot(seconds, committed, colour, label=f"{name}: durable and searchable")
        axes.plot(seconds, linked, f"{colour}--", label=f"{name}: in the graph")
    axes.set(xlabel="Seconds", ylabel="Vectors")
    axes.legend()
    report.save(whole, options.plot)


def with_queries(options: argparse.Namespace) -> None:
    rows = []
    for label, flags in ("Batches of 100, each linked", STREAM), ("Batches of 1,000", ()):
        result = ingest(options, "--queries", *flags)
        busy, idle = result["busy"], result["idle"]
        times = (f"{phase[key]:.2f}" for phase in (busy, idle) for key in ("p50_ms", "p99_ms"))
        rows.append(
            [label, f"{result['rate']:,.0f}", *times, f"{busy['p99_ms'] / idle['p99_ms']:.1f}"]
        )
    header = ["p50, ms", "p99, ms", "Idle p50, ms", "Idle p99, ms", "p99 / idle"]
    report.table(["Writes", "Vectors a second", *header], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of a data set")
    parser.add_argument("--directory", type=Path, help="where to make the stores")
    parser.add_argument("--rounds", type=int, default=3, help="of each path; the best counts")
    parser.add_argument(
        "--earlier", type=Path, help="the `ingest` binary, built on an earlier commit"
    )
    parser.add_argument(
        "--lengths", type=int, nargs="+", help="compare these chain lengths instead"
    )
    parser.add_argument("--plot", type=Path, default=Path("ingest.svg"))
    options = parser.parse_args()
    if options.lengths:
        by_chain_length(options)
    else:
        by_path(options)
        with_queries(options)
