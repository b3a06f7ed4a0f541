"""The peak memory of an import in each format, for a file of ten times `--memory`."""

import argparse
import json
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from safetensors.numpy import save_file

from chainleaf_cli import timed_import
from matrices import Floats

DIMENSIONS = 1536
# JSON takes about five times the bytes of a float.
TEXT_SHARE = 4


def table(vectors: Floats) -> pa.Table:
    ids = [f"row {number}" for number in range(len(vectors))]
    return pa.table(
        {"id": ids, "embedding": pa.FixedSizeListArray.from_arrays(vectors.ravel(), DIMENSIONS)}
    )


def write_arrow(path: Path, vectors: Floats, compression: str | None = None) -> None:
    rows, options = table(vectors), pa.ipc.IpcWriteOptions(compression=compression)
    with pa.ipc.new_file(path, rows.schema, options=options) as file:
        file.write_table(rows)


def write_word2vec(path: Path, vectors: Floats) -> None:
    with path.open("wb") as file:
        file.write(b"%d %d\n" % vectors.shape)
        for number, vector in enumerate(vectors):
            file.write(b"w%d %s\n" % (number, vector.tobytes()))


def write_parallel_json(path: Path, vectors: Floats) -> None:
    rows = vectors[: len(vectors) // TEXT_SHARE]
    with path.open("w") as file:
        file.write(f'{{"ids": {list(range(len(rows)))}, "embeddings": [')
        for number, vector in enumerate(rows):
            file.write("," * (number > 0) + json.dumps(vector.tolist()))
        file.write("]}")


def write_zstd_lines(path: Path, vectors: Floats) -> None:
    with pa.CompressedOutputStream(path, "zstd") as file:
        for vector in vectors[: len(vectors) // TEXT_SHARE]:
            file.write(json.dumps({"embedding": vector.tolist()}).encode() + b"\n")


WRITERS: dict[str, Callable[[Path, Floats], None]] = {
    "a.npy": np.save,
    "a.npz": lambda path, vectors: np.savez(path, ids=range(len(vectors)), embeddings=vectors),
    "deflated.npz": np.savez_compressed,
    "a.safetensors": lambda path, vectors: save_file({"embeddings": vectors}, path),
    "word2vec.bin": write_word2vec,
    "a.parquet": lambda path, vectors: pq.write_table(table(vectors), path),
    "one-batch.arrow": write_arrow,
    "one-batch-lz4.arrow": lambda path, vectors: write_arrow(path, vectors, "lz4"),
    "parallel-arrays.json": write_parallel_json,
    "a.jsonl.zst": write_zstd_lines,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("files", nargs="*", default=list(WRITERS))
    parser.add_argument("--memory-mib", type=int, default=64)
    parser.add_argument("--index", default="flat")
    arguments = parser.parse_args()
    rows = 10 * (arguments.memory_mib << 20) // (4 * DIMENSIONS) + 1
    vectors = np.random.default_rng(1).standard_normal((rows, DIMENSIONS), np.float32)
    flags = ["--memory", f"{arguments.memory_mib}MiB", "--index", arguments.index]
    print("| File | Size, MiB | Rows | Seconds | Peak RSS, MiB |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        for name in arguments.files:
            path, store = Path(folder, name), Path(folder, "store")
            WRITERS[name](path, vectors)
            done = timed_import(store, path, *flags)
            sizes = f"{path.stat().st_size >> 20} | {done.progress[-1][0]:,}"
            print(f"| `{name}` | {sizes} | {done.seconds:.1f} | {done.peak_mib:.0f} |", flush=True)
            path.unlink()
            shutil.rmtree(store)


if __name__ == "__main__":
    main()
