"""What a small cache costs, and what grows with the number of rows."""

import argparse
import tempfile
import time
from pathlib import Path

import report
from chainleaf_cli import BINARY, chainleaf, disk_bytes, measured
from matrices import nearest, read_fbin, write_bin

SMALL_ROWS = 10_000
DISK_QUERIES = 400
RECALL = 0.92
LAYOUTS = ("compact", "packed")
LIST_SIZES = {"compact": "32,48", "packed": "44,60", "earlier": "60,85"}
"""For each store, a list size on either side of that recall."""


def load(store: Path, data: Path, *flags: object, binary: Path = BINARY) -> None:
    if not store.exists():
        rows = (data / "documents.jsonl", "--vectors", data / "base.fbin")
        chainleaf("import", store, *rows, *flags, binary=binary)


def files(data: Path) -> tuple[object, ...]:
    return ("--queries", data / "query.fbin", "--truth", data / "truth.ibin")


def seconds_to_answer(store: Path) -> float:
    started = time.perf_counter()
    chainleaf("search", store, "--like", 7)
    return time.perf_counter() - started


def growth(data: Path, kept: Path, folder: Path) -> None:
    base, queries = read_fbin(data / "base.fbin"), read_fbin(data / "query.fbin")
    chosen = range(7, len(base), len(base) // SMALL_ROWS)[:SMALL_ROWS]
    lines = (data / "documents.jsonl").read_bytes().splitlines()
    (folder / "documents.jsonl").write_bytes(b"\n".join(lines[row] for row in chosen))
    write_bin(folder / "base.fbin", base[chosen])
    write_bin(folder / "query.fbin", queries)
    write_bin(folder / "truth.ibin", 7 + chosen.step * nearest(base[chosen], queries, 10))
    stores = []
    for layout in LAYOUTS:
        load(folder / f"small {layout}", folder, "--layout", layout)
        stores += [
            (folder / f"small {layout}", folder, len(chosen)),
            (kept / layout, data, len(base)),
        ]
    opens = [[seconds_to_answer(path) for path, _, _ in stores] for _ in range(20)]
    rows = []
    for (path, source, count), times in zip(stores, zip(*opens, strict=True), strict=True):
        result = measured("eval", path, *files(source), "--memory", "64MiB")
        disk = disk_bytes(path) / (count * base[0].nbytes)
        cells = "{recall:.3f} {quantized_reads:,.0f} {request_units:.1f} {peak_mib:.0f}".format(
            **result
        )
        layout = path.name.split()[-1]
        rows.append(
            [layout, f"{count:,}", *cells.split(), f"{disk:.2f}", f"{1e3 * min(times):.1f}"]
        )
    header = ["Layout", "Rows", "Recall@10", "Codes a query", "Request units", "Peak RSS at 64MiB"]
    report.table([*header, "Disk / raw vectors", "Open and one query, ms"], rows)


def small_caches(data: Path, kept: Path, folder: Path, earlier: Path | None) -> None:
    base, queries = read_fbin(data / "base.fbin"), read_fbin(data / "query.fbin")[:DISK_QUERIES]
    write_bin(folder / "query.fbin", queries)
    write_bin(folder / "truth.ibin", nearest(base, queries, 10))
    runs = [(layout, share, BINARY) for share in (10, 50) for layout in LAYOUTS]
    rows = []
    for name, share, binary in [*runs, *([("earlier", 50, earlier)] if earlier else [])]:
        flags = ("--memory", base.nbytes // share, "--direct-io", "--list-size", LIST_SIZES[name])
        results = chainleaf("eval", kept / name, *files(folder), *flags, binary=binary)
        p50, p99, reads = (
            report.at_recall(RECALL, [(result["recall"], result[key]) for result in results])
            for key in ("p50_ms", "p99_ms", "device_reads")
        )
        label = "Release 1" if name == "earlier" else name
        rows.append([f"1/{share}", label, f"{p50:.1f}", f"{p99:.1f}", f"{reads:,.0f}"])
    header = ["Cache / raw vectors", "Layout", "p50, ms", "p99, ms", "Device reads a query"]
    report.table(header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of a data set")
    parser.add_argument(
        "--keep", type=Path, help="use the stores in this folder, or leave them there"
    )
    parser.add_argument("--earlier", type=Path, help="the command of release 1, to compare with")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.data) as scratch:
        kept = options.keep or Path(scratch)
        for layout in LAYOUTS:
            load(kept / layout, options.data, "--layout", layout)
        if options.earlier:
            load(kept / "earlier", options.data, binary=options.earlier)
        growth(options.data, kept, Path(scratch))
        small_caches(options.data, kept, Path(scratch), options.earlier)
