"""The key-value store compared with RocksDB, fjall, redb and LMDB.

Rows are random 16-byte keys with incompressible values. Each engine has its own process, and the
engines take turns at each workload. The others are suspended meanwhile, so an engine's background
work slows only that engine. Each round loads new stores, and every figure is the median of the
rounds.
"""

import argparse
import json
import signal
import statistics
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import report
from chainleaf_cli import BINARY, run

ENGINES = ["chainleaf", "rocksdb", "fjall", "redb", "lmdb"]
DIRECT = ENGINES[:2]
KEY_BYTES = 16
CACHED_MEMORY_BYTES = 1 << 30
CACHED_ROWS = 2_000_000
LARGE_ROWS = 20_000_000
READS = [
    *(f"get{skew}{threads}" for skew in ("", " --zipf") for threads in ("", " --threads 2")),
    *("scan", "scan --zipf", "batched-get"),
]
UPDATES = [
    *("update", "update --threads 2", "update --threads 64"),
    *("update --zipf", "update --zipf --threads 2"),
    *(f"synced-update --threads {threads}" for threads in (1, 2, 16)),
]
YCSB = [f"{name} --zipf{threads}" for name in "abcdef" for threads in ("", " --threads 2")]
CACHED = [*READS, *UPDATES, *YCSB, "append"]
LARGE = ["update", "get", "scan", "batched-get"]
SORTED_LOADS = ["bulk-load", "sorted-load"]
ONLY_FOR = {"append": DIRECT, **dict.fromkeys(SORTED_LOADS, ENGINES[:1])}

Result = dict[str, float]
Results = dict[str, dict[str, list[Result]]]
"""By workload, then by engine, and then by round."""


def only_reads(workload: str) -> bool:
    return workload.split()[0] in ("get", "batched-get", "scan", "c")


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


def run_round(options: argparse.Namespace, folder: Path, results: Results) -> None:
    flags = [f"--rows={options.rows}", f"--value-bytes={options.value_bytes}"]
    flags += ["--lz4"] * options.lz4
    if options.times_cache:
        memory = options.rows * (KEY_BYTES + options.value_bytes) // options.times_cache
        flags += [f"--memory-bytes={memory}", "--direct-io"]
    else:
        flags += [f"--memory-bytes={CACHED_MEMORY_BYTES}"]
    with ExitStack() as stack:
        children = {
            name: stack.enter_context(started(name, folder, flags)) for name in options.engines
        }
        # Sorted loads fill keyspaces of their own, and must not share the disk with a push-down.
        needs_rows = not options.only or not set(options.only) <= set(SORTED_LOADS)
        for position, workload in enumerate(["load"] * needs_rows + options.only):
            seconds = options.read_seconds if only_reads(workload) else options.write_seconds
            for name, child in children.items():
                if name not in ONLY_FOR.get(workload, ENGINES):
                    continue
                # Warm up, so that compactions and a cold cache do not slow the first cached reads.
                if position == 1 and needs_rows and not options.times_cache:
                    ask(child, "get", 3 * options.read_seconds)
                result = ask(child, workload, seconds)
                print(f"{workload}, {name}: {result['rate']:,.0f}/s", file=sys.stderr, flush=True)
                results[workload].setdefault(name, []).append(result)


def median(rounds: list[Result]) -> Result:
    return {key: statistics.median(result[key] for result in rounds) for key in rounds[0]}


def device_iops(folder: Path) -> float:
    """Random reads of a page, 64 at a time."""
    job = "--name=device --size=512m --rw=randread --bs=8k --direct=1 --ioengine=io_uring"
    depth = "--iodepth=64 --iodepth_batch_submit=64 --iodepth_batch_complete_max=64"
    flags = f"{job} {depth} --runtime=3 --time_based --output-format=json".split()
    return float(json.loads(run("fio", f"--directory={folder}", *flags))["jobs"][0]["read"]["iops"])


def show_two_writers(results: Results, engines: list[str]) -> None:
    def cell(one: list[Result], two: list[Result]) -> str:
        ratios = [both["rate"] / alone["rate"] for alone, both in zip(one, two, strict=True)]
        return f"{statistics.median(ratios):.2f}, {min(ratios):.2f}"

    pairs = [(one, f"{one} --threads 2") for one in results if f"{one} --threads 2" in results]
    rows = [
        [one, *(cell(results[one][name], results[two][name]) for name in engines)]
        for one, two in pairs
    ]
    if rows:
        report.table(["Two threads over one: median and lowest", *engines], rows)


def show(results: Results, engines: list[str]) -> None:
    def row(workload: str, engine: str) -> list[str]:
        own = median(results[workload][engine])
        peers = [median(runs)["rate"] for name, runs in results[workload].items() if name != engine]
        is_first = engine == engines[0]
        costs = "{processor_us:.2f}|{write_amplification:.2f}|{space_amplification:.2f}"
        has_costs = not only_reads(workload) and workload != "append"
        return [
            f"`{workload}`" if is_first else "",
            engine,
            f"{own['rate'] / 1e3:,.1f}",
            f"**{own['rate'] / max(peers):.2f}**" if is_first and peers else "",
            "{p50_us:,.1f}, {p99_us:,.0f}, {p999_us:,.0f}".format(**own),
            f"{own['slowest_ms']:,.0f}",
            *(costs.format(**own) if has_costs else "||").split("|"),
            f"{own['peak_rss_mib']:,.0f}",
        ]

    header = ["Workload", "Engine", "Thousands a second", "Over the best peer"]
    header += ["p50, p99 and p99.9, µs", "Slowest, ms", "Processor µs a write"]
    header += ["Write amplification", "Space amplification", "Peak RSS so far, MiB"]
    report.table(header, (row(own, engine) for own in results for engine in results[own]))
    show_two_writers(results, engines)


def plot(results: Results, engines: list[str], path: Path) -> None:
    whole, [axes] = report.figure(1, height=1 + len(results) / 3)
    series = {
        name: [median(runs[name])["rate"] if name in runs else 0 for runs in results.values()]
        for name in engines
    }
    report.bars(axes, list(results), series)
    axes.set(xscale="log", xlabel="Operations a second")
    report.save(whole, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="where to make the stores")
    parser.add_argument(
        "--times-cache", type=int, metavar="N", help="the data is N times the memory; direct I/O"
    )
    parser.add_argument("--rows", type=int, help="2 million, or 20 million with --times-cache")
    parser.add_argument("--value-bytes", type=int, default=100)
    parser.add_argument("--lz4", action="store_true", help="values that compress by half, and LZ4")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--write-seconds", type=float, default=60)
    parser.add_argument("--read-seconds", type=float, default=3)
    parser.add_argument("--engines", nargs="+", choices=ENGINES, help="ours first")
    parser.add_argument("--only", nargs="*", metavar="WORKLOAD", help="to run after the load")
    parser.add_argument("--plot", type=Path, help="an SVG file for a plot of the rates")
    options = parser.parse_args()
    options.engines = options.engines or (DIRECT if options.times_cache or options.lz4 else ENGINES)
    options.rows = options.rows or (LARGE_ROWS if options.times_cache else CACHED_ROWS)
    if options.only is None:
        options.only = LARGE if options.times_cache else CACHED
    results: Results = defaultdict(dict)
    for _ in range(options.rounds):
        with tempfile.TemporaryDirectory(dir=options.data) as scratch:
            run_round(options, Path(scratch), results)
    show(results, options.engines)
    if options.plot:
        plot(results, options.engines, options.plot)
    if options.times_cache and "batched-get" in results:
        with tempfile.TemporaryDirectory(dir=options.data) as scratch:
            iops, ours = device_iops(Path(scratch)), median(results["batched-get"]["chainleaf"])
        reads = ours["device_reads"] / ours["seconds"]
        print(f"\nBatched gets: {reads:,.0f} reads/s, {reads / iops:.0%} of fio's {iops:,.0f}.")
