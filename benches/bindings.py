"""Queries a second from Rust, C and Python, at default settings and for ids only.

Each language warms the cache with one pass, and is timed on the next. The languages take turns, and
each ratio is the median of the per-round ratios.
"""

import argparse
import itertools
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import chainleaf
import chainleaf_cli as cli
import report
from matrices import read_fbin

ROOT = Path(__file__).resolve().parent.parent


def from_python(store: Path, queries: Path, threads: int) -> float:
    rows = read_fbin(queries)
    with (
        chainleaf.open(store, memory="512MiB", read_only=True) as db,
        ThreadPoolExecutor(threads) as pool,
    ):
        collection = db.collection()

        def search(first: int) -> None:
            for row in itertools.chain(rows[first:], rows[:first]):
                collection.search(row, ids_only=True)

        firsts = range(0, len(rows), len(rows) // threads)
        list(pool.map(search, firsts))
        started = time.perf_counter()
        list(pool.map(search, firsts))
        return threads * len(rows) / (time.perf_counter() - started)


def compare(data: Path, folder: Path, rounds: int) -> None:
    store, queries, program = folder / "store", data / "query.fbin", folder / "queries"
    library = cli.BINARY.with_name("libchainleaf.a")
    cli.run(
        "cc",
        "-O2",
        f"-I{ROOT}/ffi/include",
        ROOT / "benches/queries.c",
        library,
        "-lm",
        "-o",
        program,
    )
    cli.chainleaf("import", store, data / "documents.jsonl", "--vectors", data / "base.fbin")
    evaluate = ("eval", store, "--queries", queries, "--truth", data / "truth.ibin")
    callers: dict[str, Callable[[], float]] = {
        "Rust": lambda: cli.chainleaf(*evaluate)[0]["queries_per_second"],
        "Rust, two threads": lambda: cli.chainleaf(*evaluate, "--threads", 2)[0][
            "queries_per_second"
        ],
        "C": lambda: float(cli.run(program, store, queries)),
        "Python": lambda: from_python(store, queries, 1),
        "Python, two threads": lambda: from_python(store, queries, 2),
    }
    rates = np.array([[call() for call in callers.values()] for _ in range(rounds)]).T
    rows = [
        [name, f"{np.median(rate):,.0f}", f"{np.median(rate / rates[0]):.2f}"]
        for name, rate in zip(callers, rates, strict=True)
    ]
    report.table(["From", "Queries a second", "Over Rust"], rows)
    print(f"\nTwo Python threads over one: {np.median(rates[4] / rates[3]):.2f}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of a data set")
    parser.add_argument("--rounds", type=int, default=15)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.data) as scratch:
        compare(options.data, Path(scratch), options.rounds)
