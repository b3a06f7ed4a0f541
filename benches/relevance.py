"""The nDCG@10 of keyword, vector and hybrid search, on a collection with relevance judgments.

The folder has `corpus.jsonl.gz`, whose lines have an `id` and a `text`, and `queries.jsonl`, whose
lines have a `text` and the ids of the `relevant` documents. The vectors are all-MiniLM-L6-v2's.
"""

import argparse
import gzip
import json
import math
import statistics
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import report
from chainleaf_cli import chainleaf
from make_datasets import embed_with_minilm

K = 10
TOKENS_MAX = 256


def ndcg(found: list[str], relevant: list[str]) -> float:
    gains = [1 / math.log2(rank + 2) for rank in range(K)]
    earned = sum(gain for gain, id in zip(gains, found, strict=False) if id in relevant)
    return earned / sum(gains[: len(relevant)])


def run(scratch: Path, folder: Path) -> None:
    corpus = folder / "corpus.jsonl.gz"
    with gzip.open(corpus, "rt") as lines:
        texts = [json.loads(line)["text"] for line in lines]
    np.save(scratch / "vectors.npy", embed_with_minilm(texts, TOKENS_MAX))
    store = scratch / "store"
    chainleaf("import", store, corpus, "--vectors", scratch / "vectors.npy", "--text-path", "/text")

    with (folder / "queries.jsonl").open() as lines:
        queries: list[dict[str, Any]] = [json.loads(line) for line in lines]
    vectors = embed_with_minilm([query["text"] for query in queries], TOKENS_MAX)
    scores: dict[str, list[float]] = {"Keyword": [], "Vector": [], "Hybrid": []}
    for query, vector in zip(queries, vectors, strict=True):
        by_text, by_vector = [f"--text={query['text']}"], [f"--vector={vector.tolist()}"]
        for name, flags in zip(scores, [by_text, by_vector, by_text + by_vector], strict=True):
            hits = chainleaf("search", store, *flags, "-k", K, "--ids-only")[0]["hits"]
            scores[name].append(ndcg([hit["id"] for hit in hits], query["relevant"]))
    means = [[name, f"{statistics.mean(each):.3f}"] for name, each in scores.items()]
    report.table(["Search", f"nDCG@{K}"], means)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="where temporary files go")
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.data) as temporary:
        run(Path(temporary), arguments.folder)
