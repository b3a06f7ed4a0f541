"""One collection in 1, 2 and 8 partitions, and two ways to build the graph of half of its rows."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

import report
from chainleaf_cli import chainleaf, measured
from matrices import read_fbin, write_bin

QUERIES = [
    "SELECT TOP 50 c.id FROM c ORDER BY c.links DESC",
    "SELECT c.id FROM c WHERE c.pos = 'adv' OFFSET 1000 LIMIT 50",
    "SELECT COUNT(1), AVG(c.links), SUM(c.links / 7) FROM c WHERE c.pos != 'noun'",
    "SELECT DISTINCT VALUE c.topic FROM c",
]


def seconds(*commands: tuple[object, ...]) -> float:
    started = time.perf_counter()
    for command in commands:
        chainleaf(*command)
    return time.perf_counter() - started


def by_count(data: Path, folder: Path) -> None:
    store, rows, expected = folder / "store", [], None
    chainleaf("import", store, data / "documents.jsonl", "--vectors", data / "base.fbin")
    write_bin(folder / "some.fbin", read_fbin(data / "query.fbin")[:100])
    for count in (1, 2, 8):
        took = seconds(("repartition", store, count))
        exact = chainleaf(
            "search", store, "--queries", folder / "some.fbin", "--exact", "--threads", 2
        )
        answers = [
            [line["hits"] for line in exact],
            *(chainleaf("query", store, sql) for sql in QUERIES),
        ]
        if answers != (expected := expected or answers):
            raise SystemExit(f"{count} partitions give other answers than one")
        files = ("--queries", data / "query.fbin", "--truth", data / "truth.ibin")
        cells = "{recall:.3f} {p50_ms:.2f} {request_units:.0f}".format(
            **chainleaf("eval", store, *files)[0]
        )
        peak = measured("eval", store, *files, "--memory", "64MiB")["peak_mib"]
        rows.append([count, f"{took:.1f}" if count > 1 else "", *cells.split(), f"{peak:.0f}"])
    header = [
        "Partitions",
        "To split, s",
        "Recall@10",
        "p50, ms",
        "Request units",
        "Peak RSS at 64MiB",
    ]
    report.table(header, rows)


def one_half(data: Path, folder: Path) -> None:
    base, whole = read_fbin(data / "base.fbin"), folder / "whole"
    stays = np.random.default_rng(0).random(len(base)) < 0.5
    write_bin(folder / "half.fbin", base[stays])
    (folder / "ids.txt").write_text("\n".join(map(str, np.flatnonzero(~stays))))
    chainleaf("import", whole, data / "base.fbin")
    relink = seconds(("import", folder / "linked", folder / "half.fbin"))
    keep = seconds(
        ("backup", whole, folder / "kept"), ("delete", folder / "kept", "--ids", folder / "ids.txt")
    )
    print(f"\nLinking half of the rows afresh: {relink:.1f} s.")
    print(f"Deleting the others from a copy: {keep:.1f} s.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of a data set")
    data = parser.parse_args().data
    with tempfile.TemporaryDirectory(dir=data) as scratch:
        by_count(data, Path(scratch))
        one_half(data, Path(scratch))
