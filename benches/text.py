"""Keyword search beside tantivy: the rates of durable indexing and of queries, memory and disk.

The engines take turns, each in a process of its own, and the tables have the medians.
"""

import argparse
import json
import shutil
import statistics
import tempfile
from collections import defaultdict
from pathlib import Path

import report
from chainleaf_cli import BINARY, run

ENGINES = ("chainleaf", "tantivy")
BATCHES = (1_000, 10_000)
ONE_COMMIT = 1 << 40

Samples = defaultdict[tuple[str, str, str], list[float]]
"""By the work, the engine and the name of the figure."""


def one_round(documents: Path, folder: Path, memory_mib: int, samples: Samples) -> None:
    def measure(label: str, engine: str, work: str, *flags: object) -> None:
        store = folder / engine
        if work == "load":
            shutil.rmtree(store, ignore_errors=True)
        command = (BINARY.with_name("text"), engine, work, documents, store)
        figures = json.loads(run(*command, "--memory-mib", memory_mib, *flags))
        figures["disk_mib"] = sum(file.stat().st_size for file in store.rglob("*")) / 2**20
        for name, value in figures.items():
            samples[label, engine, name].append(value)

    measure("Index, with one commit at the end", "tantivy", "load", "--batch", ONE_COMMIT)
    steps: list[tuple[str, str, tuple[object, ...]]] = [
        (f"Index, with a commit for every {batch:,}", "load", ("--batch", batch))
        for batch in BATCHES
    ]
    steps += [
        ("Search, as loaded", "search", ()),
        ("", "optimize", ()),
        ("Search, after compacting or merging", "search", ()),
    ]
    for label, work, flags in steps:
        for engine in ENGINES:
            measure(label, engine, work, *flags)


def row(samples: Samples, label: str, engine: str) -> list[str]:
    def median(name: str, digits: int = 0) -> str:
        values = samples.get((label, engine, name))
        return f"{statistics.median(values):,.{digits}f}" if values else ""

    rate = median("documents_per_second") or median("queries_per_second")
    costs = [median("processor_seconds", 1), median("peak_mib"), median("disk_mib")]
    return [label, engine, rate, *costs, median("mean_best_score", 2)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--memory-mib", type=int, default=256)
    arguments = parser.parse_args()
    samples: Samples = defaultdict(list)
    with tempfile.TemporaryDirectory(dir=arguments.folder) as scratch:
        for _ in range(arguments.rounds):
            documents = arguments.folder / "documents.jsonl"
            one_round(documents, Path(scratch), arguments.memory_mib, samples)
    runs = dict.fromkeys((label, engine) for label, engine, _ in samples if label)
    header = ["Work", "Engine", "Per second", "CPU s", "Peak MiB", "Disk MiB", "Mean best score"]
    report.table(header, [row(samples, *one) for one in runs])


if __name__ == "__main__":
    main()
