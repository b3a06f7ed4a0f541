"""Sharded indexes on `wordnet-384`: recall for each topic, and memory with 10,000 small tenants."""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np

import report
from chainleaf_cli import chainleaf, measured
from matrices import nearest, read_fbin, recall, write_bin

TENANTS, ROWS_EACH, MEMORY = 10_000, 20, "64MiB"


def by_topic(data: Path, store: Path) -> None:
    base, queries = read_fbin(data / "base.fbin"), read_fbin(data / "query.fbin")
    with (data / "documents.jsonl").open(encoding="utf-8") as lines:
        topics = np.array([json.loads(line)["topic"] for line in lines])
    files = (data / "documents.jsonl", "--vectors", data / "base.fbin")
    chainleaf("import", store, *files, "--shard-key", "/topic")
    recalls, strangers = [], 0
    for topic in np.unique(topics):
        flags = ("--queries", data / "query.fbin", "--filter", f"c.topic = {topic}", "--ids-only")
        answers = chainleaf("search", store, *flags)
        found = np.array([[hit["id"] for hit in line["hits"]] for line in answers], np.uint32)
        rows = np.flatnonzero(topics == topic).astype(np.uint32)
        recalls.append(recall(found, rows[nearest(base[rows], queries, 10)]))
        strangers += int((topics[found] != topic).sum())
    header = ["Topics", "Lowest recall@10", "Mean recall@10", "Rows returned of another topic"]
    figures = [len(recalls), f"{min(recalls):.3f}", f"{np.mean(recalls):.3f}", strangers]
    report.table(header, [figures])


def many(data: Path, folder: Path) -> None:
    base, rows = read_fbin(data / "base.fbin"), range(TENANTS * ROWS_EACH)
    documents, vectors, store = folder / "small.jsonl", folder / "small.fbin", folder / "small"
    documents.write_text("\n".join(json.dumps({"id": n, "tenant": n % TENANTS}) for n in rows))
    write_bin(vectors, base[np.array(rows) % len(base)])
    peaks = []
    for label, command, flags in [
        ("importing", "import", (documents, "--vectors", vectors, "--shard-key", "/tenant")),
        ("searching one", "search", ("--queries", data / "query.fbin", "--filter", "c.tenant = 7")),
        ("searching all", "search", ("--like", 7)),
    ]:
        peak = measured(command, store, *flags, "--memory", MEMORY)["peak_mib"]
        peaks.append([label.capitalize(), f"{peak:.0f}"])
    report.table([f"{TENANTS:,} tenants of {ROWS_EACH} rows, at {MEMORY}", "Peak RSS, MiB"], peaks)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of wordnet-384")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.data) as scratch:
        many(options.data, Path(scratch))
        by_topic(options.data, Path(scratch, "topics"))
