"""What a small cache costs, and what grows with the number of rows."""

import argparse
import tempfile
import time
from pathlib import Path

import report
from chainleaf_cli import chainleaf, measured
from matrices import nearest, read_fbin, write_bin

SMALL_ROWS = 10_000
DISK_QUERIES = 200
LIST_SIZES = "40,70,85,100,140,200"


def load(store: Path, data: Path, documents: Path) -> None:
    if not store.exists():
        chainleaf("import", store, documents, "--vectors", data / "base.fbin")


def files(data: Path) -> tuple[object, ...]:
    return ("--queries", data / "query.fbin", "--truth", data / "truth.ibin")


def seconds_to_answer(store: Path) -> float:
    started = time.perf_counter()
    chainleaf("search", store, "--like", 7)
    return time.perf_counter() - started


def growth(data: Path, store: Path, folder: Path) -> None:
    base, queries = read_fbin(data / "base.fbin"), read_fbin(data / "query.fbin")
    chosen = range(7, len(base), len(base) // SMALL_ROWS)[:SMALL_ROWS]
    lines = (data / "documents.jsonl").read_bytes().splitlines()
    (folder / "documents.jsonl").write_bytes(b"\n".join(lines[row] for row in chosen))
    write_bin(folder / "base.fbin", base[chosen])
    write_bin(folder / "query.fbin", queries)
    write_bin(folder / "truth.ibin", 7 + chosen.step * nearest(base[chosen], queries, 10))
    load(folder / "small", folder, folder / "documents.jsonl")

    stores = [(folder / "small", folder, len(chosen)), (store, data, len(base))]
    opens = [[seconds_to_answer(path) for path, _, _ in stores] for _ in range(20)]
    rows = []
    for (path, source, count), times in zip(stores, zip(*opens, strict=True), strict=True):
        result = measured("eval", path, *files(source), "--memory", "64MiB")
        disk = chainleaf("stats", path)[0]["disk_bytes"] / (count * base[0].nbytes)
        cells = "{recall:.3f} {quantized_reads:,.0f} {request_units:.1f} {peak_mib:.0f}".format(
            **result
        )
        rows.append([f"{count:,}", *cells.split(), f"{disk:.2f}", f"{1e3 * min(times):.1f}"])
    header = ["Rows", "Recall@10", "Codes a query", "Request units", "Peak RSS at 64MiB"]
    report.table([*header, "Disk / raw vectors", "Open and one query, ms"], rows)


def small_caches(data: Path, store: Path, folder: Path, plot: Path) -> None:
    base, queries = read_fbin(data / "base.fbin"), read_fbin(data / "query.fbin")[:DISK_QUERIES]
    write_bin(folder / "query.fbin", queries)
    write_bin(folder / "truth.ibin", nearest(base, queries, 10))
    (whole, [axes]), rows = report.figure(1), []
    for share in (10, 50):
        flags = ("--memory", base.nbytes // share, "--direct-io", "--list-size", LIST_SIZES)
        results = chainleaf("eval", store, *files(folder), *flags)
        form = "{list_size} {recall:.3f} {p50_ms:.1f} {p99_ms:.1f} {device_reads:,.0f}"
        rows += [[f"1/{share}", *form.format(**result).split()] for result in results]
        curve = [(result["recall"], result["p50_ms"]) for result in results]
        axes.plot(*zip(*curve, strict=True), marker=".", label=f"1/{share} of the vectors")
    header = ["Cache / raw vectors", "List size", "Recall@10", "p50, ms", "p99, ms"]
    report.table([*header, "Device reads a query"], rows)
    axes.set(title=f"{data.name}, direct I/O", xlabel="Recall@10", ylabel="p50, ms")
    axes.legend(title="Cache")
    report.save(whole, plot)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of a data set")
    parser.add_argument(
        "--keep", type=Path, help="use the store that is here, or make and leave it"
    )
    parser.add_argument("--plot", type=Path, default=Path("scale.svg"))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.data) as scratch:
        store = options.keep or Path(scratch, "store")
        load(store, options.data, options.data / "documents.jsonl")
        growth(options.data, store, Path(scratch))
        small_caches(options.data, store, Path(scratch), options.plot)
