"""Filtered search on `wordnet-384`: recall, and p99 latency relative to an unfiltered search.

Each document also gets `draw`, a random integer below 10,000 that is independent of its vector.
This script computes the ground truth. The first filter method alternates with unfiltered runs for
three rounds, and the lowest p99 of each is reported. The other methods run once.
"""

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainleaf_cli import chainleaf
from matrices import nearest, read_fbin, write_bin

ROUNDS = 3


def conditions(documents: list[dict[str, Any]]) -> dict[str, NDArray[np.bool_]]:
    pos, topic, links, draw = (
        np.array([document[name] for document in documents])
        for name in ("pos", "topic", "links", "draw")
    )
    names, counts = np.unique(topic, return_counts=True)
    by_size = names[counts.argsort()]
    return {
        **{f"c.pos = '{name}'": pos == name for name in ("noun", "adj", "adv")},
        "c.pos IN ('adj', 'verb')": np.isin(pos, ["adj", "verb"]),
        **{f"c.topic = {name}": topic == name for name in by_size[[-2, -6, 22, 0]]},
        **{f"c.links >= {least}": links >= least for least in (2, 20)},
        **{f"c.draw < {end}": draw < end for end in (7000, 3000, 1000, 300, 100, 10, 1)},
        "c.pos = 'verb' AND c.draw < 5000": (pos == "verb") & (draw < 5000),
        "c.draw % 10 = 0": draw % 10 == 0,
    }


def compare(data: Path, folder: Path, methods: list[str]) -> None:
    base, queries = read_fbin(data / "base.fbin"), read_fbin(data / "query.fbin")
    draws = np.random.default_rng(1).permutation(len(base)) % 10_000
    with (data / "documents.jsonl").open(encoding="utf-8") as lines:
        documents = [
            json.loads(line) | {"draw": int(n)} for line, n in zip(lines, draws, strict=True)
        ]
    store = folder / "store"
    if not store.exists():
        (folder / "documents.jsonl").write_text("\n".join(map(json.dumps, documents)))
        chainleaf("import", store, folder / "documents.jsonl", "--vectors", data / "base.fbin")

    def evaluate(truth: Path, *flags: str) -> dict[str, Any]:
        files = ("--queries", data / "query.fbin", "--truth", truth)
        return chainleaf("eval", store, *files, *flags)[0]

    columns = "".join(f" {method}: recall | p99 / unfiltered |" for method in methods)
    print(f"| Filter | Matches | Usual plan |{columns}\n|{'---|' * (3 + 2 * len(methods))}")
    for condition, matches in conditions(documents).items():
        rows = np.flatnonzero(matches).astype(np.uint32)
        write_bin(folder / "truth.ibin", rows[nearest(base[rows], queries, 10)])

        def filtered(method: str, condition: str = condition) -> dict[str, Any]:
            return evaluate(folder / "truth.ibin", "--filter", condition, "--filter-method", method)

        # With no list size, a few unfiltered queries would be repeated with a longer list.
        unfiltered = (data / "truth.ibin", "--list-size", "100")
        rounds = [(evaluate(*unfiltered), filtered(methods[0])) for _ in range(ROUNDS)]
        plain, first = (
            min(runs, key=lambda run: run["p99_ms"]) for runs in zip(*rounds, strict=True)
        )
        runs = [first, *map(filtered, methods[1:])]
        cells = "".join(f" {r['recall']:.3f} | {r['p99_ms'] / plain['p99_ms']:.1f} |" for r in runs)
        print(
            f"| `{condition}` | {100 * matches.mean():.2g}% | {first['plan']} |{cells}", flush=True
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of wordnet-384")
    parser.add_argument("--methods", nargs="+", default=["auto", "post-filter"])
    parser.add_argument("--keep", type=Path, help="keep the store in this folder, and use it again")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.data) as scratch:
        compare(options.data, options.keep or Path(scratch), options.methods)
