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
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

import report
from chainleaf_cli import BINARY, Import, chainleaf, disk_bytes, timed_import
from matrices import read_fbin, read_ibin, recall, shape_of, write_bin
from peers import PEERS, THREADS, Peer

LIST_SIZES = [14, 20, 28, 40, 56, 80, 120, 200, 280]
RECALLS = {"wordnet-384": [0.95, 0.99], "text-256": [0.90, 0.95]}
EARLIER = "By release 1"
SMALL_MEMORY = "128MiB"
QUERY_MEMORY = "4GiB"
"""The peers have all their data in memory."""

Curve = list[tuple[float, float]]
"""Recall and queries a second, for each list size."""


def our_curve(store: Path, data: Path, binary: Path = BINARY) -> Curve:
    files = ("--queries", data / "query.fbin", "--truth", data / "truth.ibin")
    flags = ("--list-size", ",".join(map(str, LIST_SIZES)), "--memory", QUERY_MEMORY)
    lines = chainleaf("eval", store, *files, *flags, binary=binary)
    return [(line["recall"], line["queries_per_second"]) for line in lines]


def their_curve(peer: Peer, data: Path) -> Curve:
    queries, truth = read_fbin(data / "query.fbin"), read_ibin(data / "truth.ibin")
    answers = (peer.search(queries, list_size) for list_size in LIST_SIZES)
    return [(recall(found, truth), len(queries) / seconds) for found, seconds in answers]


@dataclass
class Built:
    """The best of the times that one of our stores has been made."""

    store: Path
    rows: int
    run: Import

    def rate(self) -> float:
        return self.rows / self.run.seconds


def import_all(data: Path, store: Path, *flags: object, binary: Path = BINARY) -> Built:
    shutil.rmtree(store, ignore_errors=True)
    files = (data / "documents.jsonl", "--vectors", data / "base.fbin")
    run = timed_import(store, *files, "--threads", THREADS, *flags, binary=binary)
    return Built(store, shape_of(data / "base.fbin")[0], run)


def import_last_quarter(data: Path, store: Path, *flags: object) -> Built:
    base = read_fbin(data / "base.fbin")
    lines = (data / "documents.jsonl").read_bytes().splitlines(keepends=True)
    documents, vectors = store.with_suffix(".jsonl"), store.with_suffix(".fbin")
    for part in slice(None, len(base) * 3 // 4), slice(len(base) * 3 // 4, None):
        documents.write_bytes(b"".join(lines[part]))
        write_bin(vectors, base[part])
        run = timed_import(store, documents, "--vectors", vectors, "--threads", THREADS, *flags)
    return Built(store, len(base[part]), run)


def build(
    data: Path, folder: Path, options: argparse.Namespace
) -> tuple[dict[str, Built], dict[str, Peer], dict[str, float]]:
    """Our stores, the peers, and the peers' rows a second."""
    base, memory = read_fbin(data / "base.fbin"), ("--memory", options.memory)
    ours, peers, rates = dict[str, Built](), dict[str, Peer](), dict[str, float]()
    for turn in range(options.builds):
        for layout in "compact", "packed":
            built = import_all(data, folder / layout, *memory, "--layout", layout)
            name = layout.capitalize()
            ours[name] = max(built, ours.get(name, built), key=Built.rate)
        for name in options.peers:
            started = time.perf_counter()
            peers[name] = PEERS[name](base, folder / f"{name} {turn}")
            rates[name] = max(rates.get(name, 0), len(base) / (time.perf_counter() - started))
    ours["The last quarter, into a store of the rest"] = import_last_quarter(
        data, folder / "grown", *memory
    )
    ours[f"At {SMALL_MEMORY}"] = import_all(data, folder / "small", "--memory", SMALL_MEMORY)
    if options.earlier:
        ours[EARLIER] = import_all(data, folder / "earlier", *memory, binary=options.earlier)
    return ours, peers, rates


def whole(number: float) -> str:
    return f"{number:,.0f}".replace("nan", "–")


def compare(data: Path, folder: Path, options: argparse.Namespace) -> None:
    ours, peers, rates = build(data, folder, options)
    ways = {name: partial(our_curve, built.store, data) for name, built in ours.items()}
    ways |= {name: partial(their_curve, peer, data) for name, peer in peers.items()}
    if options.earlier:
        ways["Release 1"] = partial(our_curve, folder / "earlier", data, options.earlier)
        rates["Release 1"] = ours[EARLIER].rate()
    rounds = [[way() for way in ways.values()] for _ in range(options.rounds)]
    curves = dict(zip(ways, np.max(rounds, axis=0).tolist(), strict=True))
    recalls = RECALLS.get(data.name, [0.95])

    rates = {name: ours[name].rate() for name in ("Compact", "Packed")} | rates
    rows = [["Inserts a second", *map(whole, rates.values())]]
    for wanted in recalls:
        speeds = (whole(report.at_recall(wanted, curves[name])) for name in rates)
        rows.append([f"Queries a second at recall {wanted}", *speeds])
    report.table([f"`{data.name}`", *rates], rows)

    raw_bytes = (data / "base.fbin").stat().st_size
    header = ["Import", "Rows a second", "Peak RSS, MiB", "Disk / raw", "Recall at a list of 200"]
    cells = (
        [
            name,
            whole(built.rate()),
            whole(built.run.peak_mib),
            f"{disk_bytes(built.store) / raw_bytes:.2f}",
            f"{curves[name][LIST_SIZES.index(200)][0]:.3f}",
            *(whole(report.at_recall(wanted, curves[name])) for wanted in recalls),
        ]
        for name, built in ours.items()
    )
    report.table([*header, *(f"Queries a second at {wanted}" for wanted in recalls)], cells)

    figure, [axes] = report.figure(1)
    for name in "Compact", "Packed", *peers:
        label = name if name in peers else f"Chainleaf, {name.lower()}"
        axes.plot(*zip(*curves[name], strict=True), marker=".", label=label)
    axes.set(
        title=data.name, xlabel="Recall@10", ylabel="Queries a second, one thread", yscale="log"
    )
    axes.legend()
    report.save(figure, options.plot)
    for name in "compact", "packed", "earlier":
        if options.keep and (folder / name).exists():
            shutil.move(folder / name, options.keep / name)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of a data set")
    parser.add_argument("--memory", default="512MiB", help="for the import")
    parser.add_argument("--builds", type=int, default=1, help="the rounds of ingest")
    parser.add_argument("--rounds", type=int, default=7, help="the rounds of queries")
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--earlier", type=Path, help="the command of release 1, to compare with")
    parser.add_argument("--keep", type=Path, help="move our stores into this folder, for `scale`")
    parser.add_argument("--plot", type=Path, default=Path("vectors.svg"))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.data) as scratch:
        compare(options.data, Path(scratch), options)
