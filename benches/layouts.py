"""The two layouts, by memory, disk, ingest and speed, from 256 to 1,536 dimensions.

The rows are generated: those of a real data set are multiplied by a random matrix to give them more
or fewer dimensions, and get a little noise in each.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import report
from chainleaf_cli import BINARY, chainleaf, disk_bytes, timed_import
from matrices import nearest, read_fbin, write_bin

RECALL = 0.95
LIST_SIZES = "12,20,28,40,56"
DISK_QUERIES = 300
NOISE = 0.1


def generate(data: Path, folder: Path, dimensions: int) -> None:
    random = np.random.default_rng(dimensions)
    base, queries = read_fbin(data / "base.fbin"), read_fbin(data / "query.fbin")
    rows = np.concatenate([base, queries])
    rows = rows @ random.standard_normal((rows.shape[1], dimensions), np.float32)
    rows += NOISE * random.standard_normal(rows.shape, np.float32)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    base, queries = rows[: len(base)], rows[len(base) :]
    truth = nearest(base, queries, 10)
    write_bin(folder / "base.fbin", base)
    for name, count in ("all", len(queries)), ("few", DISK_QUERIES):
        write_bin(folder / f"{name}.fbin", queries[:count])
        write_bin(folder / f"{name}.ibin", truth[:count])


def evaluate(store: Path, queries: str, key: str, *flags: object, binary: Path) -> float:
    """The figure `key` of `eval`, at the wanted recall."""
    files = [store.with_name(f"{queries}.{kind}") for kind in ("fbin", "ibin")]
    flags = ("--queries", files[0], "--truth", files[1], "--list-size", LIST_SIZES, *flags)
    lines = chainleaf("eval", store, *flags, binary=binary)
    return report.at_recall(RECALL, [(line["recall"], line[key]) for line in lines])


def measure(folder: Path, dimensions: int, options: argparse.Namespace) -> list[list[object]]:
    base = folder / "base.fbin"
    ways = {layout: (BINARY, ["--layout", layout]) for layout in ("compact", "packed")}
    if options.earlier:
        ways["release 1"] = (options.earlier, [])
    seconds = {
        name: timed_import(folder / name, base, "--memory", "512MiB", *flags, binary=binary).seconds
        for name, (binary, flags) in ways.items()
    }
    speeds = {name: 0.0 for name in ways}
    for _ in range(options.rounds):
        for name, (binary, _) in ways.items():
            flags = ("--memory", "4GiB")
            speed = evaluate(folder / name, "all", "queries_per_second", *flags, binary=binary)
            speeds[name] = max(speeds[name], speed)

    rows: list[list[object]] = []
    for name, (binary, _) in ways.items():
        index = chainleaf("stats", folder / name)[0]["collections"][0]["indexes"][0]
        memory, count, raw_bytes = index["memory"], index["vectors"], base.stat().st_size
        hot_bytes = memory["packed_bytes"] or memory["codes_bytes"] + memory["graph_bytes"]
        small = ("--memory", raw_bytes // 50)
        reads = evaluate(folder / name, "few", "device_reads", *small, binary=binary)
        figures = (hot_bytes / count, count / seconds[name], speeds[name], reads)
        disk = f"{disk_bytes(folder / name) / raw_bytes:.2f}"
        rows.append([f"{dimensions:,}", name, disk, *(f"{figure:,.0f}" for figure in figures)])
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of a data set")
    parser.add_argument("--dimensions", type=int, nargs="+", default=[256, 768, 1536])
    parser.add_argument("--rounds", type=int, default=3, help="of queries; the best counts")
    parser.add_argument("--earlier", type=Path, help="the command of release 1, to compare with")
    options = parser.parse_args()
    table = []
    for dimensions in options.dimensions:
        with tempfile.TemporaryDirectory(dir=options.data) as scratch:
            generate(options.data, Path(scratch), dimensions)
            table += measure(Path(scratch), dimensions, options)
    header = ["Dimensions", "Layout", "Disk / raw", "Memory, bytes a row", "Inserts a second"]
    report.table([*header, "Queries a second, cached", "Reads a query, cache 1/50"], table)
