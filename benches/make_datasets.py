"""Embeds public text with public models, and writes the sets that the benchmarks read.

Each set is a folder of `base.fbin`, `query.fbin`, `truth.ibin` and `documents.jsonl`. The text
comes from Debian packages. MiniLM is downloaded from Hugging Face, and WordLlama's weights are read
from its makers' Python package.
"""

import argparse
import gzip
import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file
from tokenizers import Tokenizer

from matrices import Floats, nearest, write_bin

Document = dict[str, Any]

QUERY_COUNT = 1_000
TRUTH_COUNT = 100


def shipped(package: str, file: str) -> str:
    """The path of a data file inside an installed package."""
    return str(distribution(package).locate_file(file))


def minilm(file: str) -> str:
    """The path of a file of all-MiniLM-L6-v2's ONNX export, at a fixed revision."""
    revision = "751bff37182d3f1213fa05d7196b954e230abad9"
    return str(hf_hub_download("Xenova/all-MiniLM-L6-v2", file, revision=revision))


def in_fixed_random_order(documents: list[Document]) -> list[Document]:
    order = np.random.default_rng(0).permutation(len(documents))
    return [documents[position] for position in order]


def word_senses() -> Iterator[Document]:
    """Every synset of WordNet 3.0, from the database files that wndb(5) describes."""
    for pos in ("noun", "verb", "adj", "adv"):
        with open(f"/usr/share/wordnet/data.{pos}") as database:
            for record in filter(lambda line: line[0].isdigit(), database):
                columns, _, definition = record.partition(" | ")
                _offset, topic, _kind, hex_count, *rest = columns.split()
                end = 2 * int(hex_count, 16)
                yield {
                    "words": [word.replace("_", " ") for word in rest[:end:2]],
                    "pos": pos,
                    "topic": int(topic),
                    "links": int(rest[end]),
                    "gloss": definition.partition('; "')[0].strip(),
                }


def embed_with_minilm(texts: list[str], tokens_max: int = 128) -> Floats:
    """The vectors of `texts`, not yet of unit length. Each text is cut to `tokens_max` tokens."""
    tokenizer = Tokenizer.from_file(minilm("tokenizer.json"))
    tokenizer.no_padding()
    tokenizer.enable_truncation(tokens_max)
    encoded = tokenizer.encode_batch(texts)

    # Texts of one length need no padding, and so no mask when their tokens are averaged.
    by_length: defaultdict[int, list[int]] = defaultdict(list)
    for row, text in enumerate(encoded):
        by_length[len(text)].append(row)
    groups = [rows[at : at + 64] for rows in by_length.values() for at in range(0, len(rows), 64)]

    session = onnxruntime.InferenceSession(minilm("onnx/model_quantized.onnx"))
    vectors = np.zeros((len(texts), 384), np.float32)
    for group in groups:
        tokens = np.array([encoded[row].ids for row in group], np.int64)
        inputs = {
            "input_ids": tokens,
            "token_type_ids": tokens * 0,
            "attention_mask": tokens * 0 + 1,
        }
        vectors[group] = session.run(None, inputs)[0].mean(axis=1)
    return vectors


def wordnet_384() -> tuple[list[Document], Floats]:
    """Each sense's first word and gloss, through all-MiniLM-L6-v2."""
    senses = in_fixed_random_order(list(word_senses()))
    return senses, embed_with_minilm([f"{sense['words'][0]}: {sense['gloss']}" for sense in senses])


def prose() -> Iterator[str]:
    """The lines of two dictionaries, WordNet's glosses, and the Linux and Python manuals."""
    for dictionary in ("gcide", "foldoc"):
        with gzip.open(f"/usr/share/dictd/{dictionary}.dict.dz", "rt", errors="replace") as lines:
            yield from lines
    for sense in word_senses():
        yield sense["gloss"]
    for manual in ("linux-doc-6.1", "python3.11"):
        for source in sorted(Path("/usr/share/doc", manual, "html/_sources").rglob("*.txt")):
            yield from source.read_text(errors="replace").splitlines()


def text_256() -> tuple[list[Document], Floats]:
    """A million lines, through WordLlama."""
    # The model averages its tokens, so lines with the same words would be exact copies.
    by_words: dict[tuple[str, ...], Document] = {}
    for words in map(re.compile("[a-z]{2,}").findall, map(str.lower, prose())):
        if len(words) > 3:
            by_words.setdefault(tuple(sorted(words)), {"text": " ".join(words)})
    lines = in_fixed_random_order(list(by_words.values()))[: 1_000_000 + QUERY_COUNT]

    vocabulary = shipped("wordllama", "wordllama/tokenizers/l2_supercat_tokenizer_config.json")
    weights = load_file(shipped("wordllama", "wordllama/weights/l2_supercat_256.safetensors"))
    tokenizer = Tokenizer.from_file(vocabulary)
    embedding = next(iter(weights.values())).astype(np.float32)
    vectors = np.zeros((len(lines), 256), np.float32)
    for vector, line in zip(vectors, lines, strict=True):
        tokens = tokenizer.encode(line["text"], add_special_tokens=False).ids
        vector[:] = embedding[tokens].mean(axis=0)
    return lines, vectors


SETS: dict[str, Callable[[], tuple[list[Document], Floats]]] = {
    "wordnet-384": wordnet_384,
    "text-256": text_256,
}


def make(folder: Path) -> None:
    documents, vectors = SETS[folder.name]()
    vectors /= np.linalg.norm(vectors, axis=1)[:, None]
    queries, base = np.split(vectors, [QUERY_COUNT])
    folder.mkdir(parents=True, exist_ok=True)
    write_bin(folder / "query.fbin", queries)
    write_bin(folder / "base.fbin", base)
    write_bin(folder / "truth.ibin", nearest(base, queries, TRUTH_COUNT))
    # Write the documents last, and atomically, so that their file marks a set as complete.
    numbered = enumerate(documents[QUERY_COUNT:])
    draft = folder / "documents.draft"
    with draft.open("w") as file:
        file.writelines(json.dumps({"id": str(row)} | body) + "\n" for row, body in numbered)
    draft.rename(folder / "documents.jsonl")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help=f"its name is one of {', '.join(SETS)}")
    target = parser.parse_args().folder
    if target.name not in SETS:
        parser.error(f"there is no set {target.name}")
    make(target)
