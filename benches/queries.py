"""The memory of queries that are far larger than the limit, and the cost of the latest 20 rows.

Each document has a unique string, a unique number and one of 10 kinds, in no order.
"""

import argparse
import json
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

import report
from chainleaf_cli import BINARY, chainleaf, with_peak

MEMORY = "32MiB"
LATEST = "SELECT TOP 20 * FROM c ORDER BY c.ts DESC"
LATEST_RUNS = 21
ON_MANY = [
    "SELECT * FROM c ORDER BY c.name",
    "SELECT DISTINCT VALUE c.name FROM c",
    "SELECT DISTINCT c.name, c.kind FROM c",
    "SELECT c.name, COUNT(1) AS n FROM c GROUP BY c.name",
    "SELECT c.name, SUM(c.ts) AS n FROM c GROUP BY c.name",
    "SELECT c.kind, COUNT(1) AS n FROM c GROUP BY c.kind",
    "SELECT TOP 20 * FROM c ORDER BY c.ts",
]
ON_VECTORS = ["SELECT * FROM c ORDER BY c.n OFFSET 19000 LIMIT 10"]
ON_LARGE = ["SELECT VALUE c.id FROM c WHERE c.n >= 0"]


def store_of(folder: Path, name: str, documents: Iterable[dict[str, Any]], *flags: object) -> Path:
    lines = folder / f"{name}.jsonl"
    with lines.open("w") as file:
        file.writelines(json.dumps(document) + "\n" for document in documents)
    chainleaf("import", folder / name, lines, *flags)
    lines.unlink()
    return folder / name


def events(count: int) -> Iterable[dict[str, Any]]:
    order = np.random.default_rng(1).permutation(count).tolist()
    for row, ts in enumerate(order):
        yield {"id": str(row), "ts": ts, "name": f"name of {ts * 7919:016x}", "kind": row % 10}


def measure(store: Path, query: str) -> list[str]:
    began = time.monotonic()
    command = with_peak("query", store, query, "--memory", MEMORY)
    with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
        assert child.stdout
        rows, last = -1, b""
        for line in child.stdout:
            rows, last = rows + 1, line
    seconds = time.monotonic() - began
    return [f"`{query}`", f"{rows:,}", f"{seconds:.2f}", f"{json.loads(last)['peak_mib']:.0f}"]


def latest(store: Path) -> tuple[float, float]:
    """The milliseconds of the whole command, and its request units."""
    command = [str(BINARY), "query", str(store), LATEST, "--memory", MEMORY, "--json", "--explain"]
    began = time.monotonic()
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return (time.monotonic() - began) * 1e3, json.loads(done.stderr)["request_units"]


def run(folder: Path, rows: int) -> None:
    few, many = (store_of(folder, f"events-{count}", events(count)) for count in (10_000, rows))
    np.save(folder / "v.npy", np.random.default_rng(2).standard_normal((20_000, 3072), np.float32))
    numbered = ({"id": str(row), "n": row * 7919 % 20_000} for row in range(20_000))
    flags = ("--vectors", folder / "v.npy", "--index", "flat")
    vectors = store_of(folder, "vectors", numbered, *flags)
    texts = ({"id": str(row), "n": row, "text": "x" * (15 << 20)} for row in range(32))
    large = store_of(folder, "large", texts)
    for title, store, queries in [
        (f"{rows:,} documents", many, ON_MANY),
        ("20,000 vectors of 3,072 dimensions", vectors, ON_VECTORS),
        ("32 documents of 15 MiB", large, ON_LARGE),
    ]:
        header = [title, "Rows", "Seconds", "Peak RSS, MiB"]
        report.table(header, [measure(store, query) for query in queries])

    runs = [(latest(few), latest(many)) for _ in range(LATEST_RUNS)]
    report.table(
        ["The latest 20 of", "ms", "Request units"],
        [
            [f"{count:,}", f"{statistics.median(ms for ms, _ in own):.1f}", f"{own[0][1]:.2f}"]
            for count, own in zip((10_000, rows), zip(*runs, strict=True), strict=True)
        ],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="where to make the stores")
    parser.add_argument("--rows", type=int, default=1_000_000)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.data) as scratch:
        run(Path(scratch), options.rows)
