"""The key-value store compared with RocksDB, fjall, redb and LMDB.

Rows are random 16-byte keys with 100-byte values. Each engine has its own process, and the engines
take turns at each workload. The others are suspended meanwhile, so an engine's background work
slows only that engine. Reads and the load run for several rounds, and the best is reported. Other
writes run once, for longer.
"""

import argparse
import json
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import report
from chainleaf_cli import BINARY, run

ENGINES = ["chainleaf", "rocksdb", "fjall", "redb", "lmdb"]
DIRECT = ENGINES[:2]
ROW_BYTES = 116
ROUNDS = 3
READS = [
    *(f"get{skew}{threads}" for skew in ("", " --zipf") for threads in ("", " --threads 2")),
    *("scan", "scan --zipf", "batched-get"),
]
UPDATES = ["update", "update --threads 2", "update --zipf", "update --zipf --threads 2"]
YCSB = [f"{name} --zipf{threads}" for name in "abcdef" for threads in ("", " --threads 2")]

Result = dict[str, Any]
Results = dict[str, dict[str, Result]]
"""By workload, and then by engine."""


def rate(result: Result) -> float:
    return float(result["rate"])


@contextmanager
def started(engine: str, folder: Path, flags: list[str]) -> Iterator["subprocess.Popen[str]"]:
    command = [str(BINARY.with_name("kv")), engine, str(folder / engine), *flags]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as child:
        try:
            yield child
        finally:
            child.kill()


def ask(child: "subprocess.Popen[str]", workload: str, seconds: float) -> Result:
    assert child.stdin and child.stdout
    child.send_signal(signal.SIGCONT)
    print(workload, "--seconds", seconds, file=child.stdin, flush=True)
    answer = child.stdout.readline()
    child.send_signal(signal.SIGSTOP)
    if not answer:
        raise SystemExit(f"{child.args!r} failed at {workload}")
    result: Result = json.loads(answer)
    return result


def measure(options: argparse.Namespace, folder: Path) -> Results:
    memory = options.rows * ROW_BYTES // 10 if options.large else 1 << 30
    flags = [f"--rows={options.rows}", f"--memory-bytes={memory}"] + ["--direct-io"] * options.large
    loads: dict[str, list[Result]] = {name: [] for name in options.engines}
    for name in options.engines * (ROUNDS - 1):
        with started(name, folder, flags) as child:
            loads[name].append(ask(child, "load", 0))
        shutil.rmtree(folder / name)
    results: Results = {}
    with ExitStack() as stack:
        children = {
            name: stack.enter_context(started(name, folder, flags)) for name in options.engines
        }
        for workload in ["load", *(options.only or [*READS, *UPDATES, *YCSB, "append"])]:
            rounds, length = (
                (ROUNDS, 0.5) if workload in READS else (1, 1 if workload in YCSB else 4)
            )
            best = results[workload] = {}
            for _ in range(rounds):
                for name, child in children.items():
                    if workload == "append" and name not in DIRECT:
                        continue
                    # Warm up, so that compactions and a cold cache do not slow the first reads.
                    if len(results) == 2 and name not in best:
                        ask(child, "get", 3 * options.seconds)
                    result = ask(child, workload, length * options.seconds)
                    best[name] = max(result, best.get(name, result), key=rate)
    for name, earlier in loads.items():
        results["load"][name] = max(results["load"][name], *earlier, key=rate)
    return results


def device_iops(folder: Path) -> float:
    """Random reads of a page, 64 at a time."""
    job = "--name=device --size=512m --rw=randread --bs=8k --direct=1 --ioengine=io_uring"
    depth = "--iodepth=64 --iodepth_batch_submit=64 --iodepth_batch_complete_max=64"
    flags = f"{job} {depth} --runtime=3 --time_based --output-format=json".split()
    return float(json.loads(run("fio", f"--directory={folder}", *flags))["jobs"][0]["read"]["iops"])


def show(results: Results, engines: list[str], plot: Path) -> None:
    def cells(workload: str, form: str) -> list[str]:
        runs = results[workload]
        return [
            form.format(**runs[name], thousands=runs[name]["rate"] / 1e3) if name in runs else ""
            for name in engines
        ]

    def ratio(workload: str) -> str:
        ours, *theirs = (result["rate"] for result in results[workload].values())
        return f"{ours / max(theirs):.2f}" if theirs else ""

    rates = [[name, *cells(name, "{thousands:,.1f}"), ratio(name)] for name in results]
    report.table(["Thousands a second", *engines, "Over the best peer"], rates)
    latencies = "{p50_us:,.1f}, {p99_us:,.0f}, {p999_us:,.0f}"
    report.table(
        ["p50, p99 and p99.9 in µs", *engines],
        [[name, *cells(name, latencies)] for name in results],
    )
    last = [name for name in results if name != "append"][-1]
    report.table(
        ["At the end", *engines],
        [
            ["Peak RSS, MiB", *cells(last, "{peak_rss_mib}")],
            ["Write amplification", *cells(last, "{write_amplification:.1f}")],
            ["Space amplification", *cells(last, "{space_amplification:.2f}")],
        ],
    )
    whole, [axes] = report.figure(1, height=1 + len(results) / 3)
    series = {
        name: [runs.get(name, {"rate": 0})["rate"] for runs in results.values()] for name in engines
    }
    report.bars(axes, list(results), series)
    axes.set(xscale="log", xlabel="Operations a second")
    report.save(whole, plot)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="where to make the stores")
    parser.add_argument("--large", action="store_true", help="ten times the cache, by direct I/O")
    parser.add_argument("--rows", type=int, default=2_000_000)
    parser.add_argument("--seconds", type=float, default=1, help="scales the length of each run")
    parser.add_argument("--engines", nargs="+", choices=ENGINES, help="ours first")
    parser.add_argument("--only", nargs="+", metavar="WORKLOAD")
    parser.add_argument("--plot", type=Path, default=Path("kv.svg"))
    options = parser.parse_args()
    options.engines = options.engines or (DIRECT if options.large else ENGINES)
    with tempfile.TemporaryDirectory(dir=options.data) as scratch:
        results = measure(options, Path(scratch))
        show(results, options.engines, options.plot)
        if options.large and "batched-get" in results:
            iops, ours = device_iops(Path(scratch)), results["batched-get"]["chainleaf"]
            reads = ours["device_reads"] / ours["seconds"]
            print(f"\nBatched gets: {reads:,.0f} reads/s, {reads / iops:.0%} of fio's {iops:,.0f}.")
