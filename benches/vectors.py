"""Ingest and queries compared with hnswlib, FAISS, Qdrant and SymphonyQG, in one run.

Our ingest is the whole `import` command on two threads: reading the files, indexing the documents'
properties, syncing each batch, finishing the graph and closing. The engines take turns at building
and at the queries, and the best round is reported. A rate at a given recall is interpolated between
the settings on either side of it.
"""

import argparse
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np

import report
from chainleaf_cli import Import, chainleaf, timed_import
from matrices import read_fbin, read_ibin, recall, write_bin
from peers import PEERS, THREADS, Peer

LIST_SIZES = [14, 20, 28, 40, 56, 80, 120, 200, 280]
RECALLS = {"wordnet-384": [0.95, 0.99], "text-256": [0.90, 0.95]}
SMALL_MEMORY = "128MiB"
QUERY_MEMORY = "4GiB"
"""The peers have all their data in memory."""

Curve = list[tuple[float, float]]
"""Recall and queries a second, for each list size."""


def our_curve(store: Path, data: Path) -> Curve:
    files = ("--queries", data / "query.fbin", "--truth", data / "truth.ibin")
    sizes = ",".join(map(str, LIST_SIZES))
    lines = chainleaf("eval", store, *files, "--list-size", sizes, "--memory", QUERY_MEMORY)
    return [(line["recall"], line["queries_per_second"]) for line in lines]


def their_curve(peer: Peer, data: Path) -> Curve:
    queries, truth = read_fbin(data / "query.fbin"), read_ibin(data / "truth.ibin")
    answers = (peer.search(queries, list_size) for list_size in LIST_SIZES)
    return [(recall(found, truth), len(queries) / seconds) for found, seconds in answers]


def rate_at(wanted: float, curve: Curve) -> float:
    recalls, rates = np.array(curve).T
    return float(np.exp(np.interp(wanted, recalls, np.log(rates), right=np.nan)))


def build(
    data: Path, folder: Path, options: argparse.Namespace
) -> tuple[Import, list[float], dict[str, Peer]]:
    """Our import, each engine's rows a second, and the peers. Our store is `folder / "store"`."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    base = read_fbin(data / "base.fbin")
    files = (data / "documents.jsonl", "--vectors", data / "base.fbin")
    ours = timed_import(folder / "store", *files, "--threads", THREADS, "--memory", options.memory)
    rates, peers = [len(base) / ours.seconds], dict[str, Peer]()
    for name in options.peers:
        started = time.perf_counter()
        peers[name] = PEERS[name](base, folder / name)
        rates.append(len(base) / (time.perf_counter() - started))
    return ours, rates, peers


def other_imports(
    data: Path, folder: Path, options: argparse.Namespace
) -> dict[str, tuple[int, Import]]:
    """The rows and the outcome of each of our other imports. Their stores are in `folder`."""
    base = read_fbin(data / "base.fbin")
    lines = (data / "documents.jsonl").read_bytes().splitlines(keepends=True)
    flags = ("--threads", THREADS, "--memory", options.memory)
    for part in slice(None, len(base) * 3 // 4), slice(len(base) * 3 // 4, None):
        (folder / "part.jsonl").write_bytes(b"".join(lines[part]))
        write_bin(folder / "part.fbin", base[part])
        added = timed_import(
            folder / "grown", folder / "part.jsonl", "--vectors", folder / "part.fbin", *flags
        )
    imports = {"The last quarter, into a store of the rest": (len(base[part]), added)}
    files = (data / "documents.jsonl", "--vectors", data / "base.fbin")
    small = timed_import(folder / "small", *files, "--threads", THREADS, "--memory", SMALL_MEMORY)
    imports[f"Every row, at {SMALL_MEMORY}"] = (len(base), small)
    if options.earlier:
        earlier = timed_import(folder / "earlier", *files, *flags, binary=options.earlier)
        imports["Every row, by the earlier build"] = (len(base), earlier)
    return imports


def report_imports(
    imports: dict[str, tuple[int, Import]], curves: list[Curve], recalls: list[float]
) -> None:
    """`curves` has one for each import. This build's `eval` made them all."""
    header = ["Import", "Rows a second", "Peak RSS, MiB", "Recall@10 at a list of 200"]
    cells = [
        [
            label,
            f"{rows / run.seconds:,.0f}",
            f"{run.peak_mib:.0f}",
            f"{curve[LIST_SIZES.index(200)][0]:.3f}",
            *(f"{rate_at(wanted, curve):,.0f}" for wanted in recalls),
        ]
        for (label, (rows, run)), curve in zip(imports.items(), curves, strict=True)
    ]
    report.table([*header, *(f"Queries a second at {wanted}" for wanted in recalls)], cells)


def compare(data: Path, folder: Path, options: argparse.Namespace) -> None:
    builds = [build(data, folder / "built", options)[:2] for _ in range(options.builds - 1)]
    *last_build, peers = build(data, folder / "built", options)
    imports, rates = zip(*builds, last_build, strict=True)
    ingest, store = np.max(rates, axis=0).tolist(), folder / "built/store"
    ours = min(imports, key=lambda run: run.seconds)
    if options.keep:
        shutil.copytree(store, options.keep)
    all_imports = {
        "Every row": (ours.progress[-1][0], ours),
        **other_imports(data, folder, options),
    }

    other_stores = [
        folder / name for name in ("grown", "small", "earlier") if (folder / name).exists()
    ]
    rounds = [
        [
            our_curve(store, data),
            *(their_curve(peer, data) for peer in peers.values()),
            *(our_curve(other, data) for other in other_stores),
        ]
        for _ in range(options.rounds)
    ]
    best = np.max(rounds, axis=0).tolist()
    curves = dict(zip(["Chainleaf", *peers], best, strict=False))
    rows = {"Inserts a second": ingest}
    for wanted in RECALLS.get(data.name, [0.95]):
        rows[f"Queries a second at recall {wanted}"] = [
            rate_at(wanted, curve) for curve in curves.values()
        ]
    cells = [
        [
            label,
            *(f"{rate:,.0f}".replace("nan", "–") for rate in rates),
            f"{rates[0] / np.nanmax(rates[1:]):.2f}",
        ]
        for label, rates in rows.items()
    ]
    report.table([f"`{data.name}`", *curves, "Over the best peer"], cells)
    print()
    report_imports(all_imports, [best[0], *best[len(curves) :]], RECALLS.get(data.name, [0.95]))

    whole, [axes] = report.figure(1)
    for name, curve in curves.items():
        axes.plot(*zip(*curve, strict=True), marker=".", label=name)
    axes.set(
        title=data.name, xlabel="Recall@10", ylabel="Queries a second, one thread", yscale="log"
    )
    axes.legend()
    report.save(whole, options.plot)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of a data set")
    parser.add_argument("--memory", default="512MiB", help="for the import")
    parser.add_argument("--builds", type=int, default=1, help="the rounds of ingest")
    parser.add_argument("--rounds", type=int, default=7, help="the rounds of queries")
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument(
        "--earlier", type=Path, help="the command of an earlier build, to compare with"
    )
    parser.add_argument("--keep", type=Path, help="copy our store here")
    parser.add_argument("--plot", type=Path, default=Path("vectors.svg"))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.data) as scratch:
        compare(options.data, Path(scratch), options)
