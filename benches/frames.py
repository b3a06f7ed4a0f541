"""Upserting an Arrow table from Python, beside the command's import of the same table.

Each side starts with no store, and ends when every row is durable and linked into the graph.
The command reads the table from an uncompressed Arrow file, and Python maps that same file.
"""

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import pyarrow.ipc
import pyarrow.json

import chainleaf
import chainleaf_cli as cli
import report
from matrices import read_fbin


def write_table(data: Path, file: Path) -> int:
    vectors = read_fbin(data / "base.fbin")
    column = pyarrow.FixedSizeListArray.from_arrays(vectors.ravel(), vectors.shape[1])
    table = pyarrow.json.read_json(data / "documents.jsonl").append_column("embedding", column)
    with pyarrow.ipc.new_file(file, table.schema) as writer:
        writer.write_table(table, max_chunksize=4096)
    return int(table.num_rows)


def by_command(file: Path, store: Path) -> None:
    cli.chainleaf("import", store, file)


def by_python(file: Path, store: Path) -> None:
    with chainleaf.open(store) as db, pyarrow.memory_map(str(file)) as source:
        collection = db.collection()
        collection.upsert(pyarrow.ipc.open_file(source).read_all())
        collection.catch_up()


def timed(load: Callable[[Path, Path], None], file: Path, rows: int) -> float:
    with tempfile.TemporaryDirectory(dir=file.parent) as folder:
        began = time.perf_counter()
        load(file, Path(folder) / "db")
        seconds = time.perf_counter() - began
        with chainleaf.open(Path(folder) / "db", read_only=True) as db:
            [index] = db.collection().indexes()
            if (index["vectors"], index["backlog"]) != (rows, 0):
                raise SystemExit(f"the load is not complete: {index}")
    return seconds


def run(data: Path, file: Path, turns: int) -> None:
    rows = write_table(data, file)
    runs = [[timed(load, file, rows) for load in (by_command, by_python)] for _ in range(turns)]
    command, python = (statistics.median(own) for own in zip(*runs, strict=True))
    report.table(
        [f"{rows:,} rows", "Seconds", "Rows a second", "Rate, to the command's"],
        [
            [name, f"{seconds:.1f}", f"{rows / seconds:,.0f}", f"{command / seconds:.2f}"]
            for name, seconds in [("`chainleaf import`", command), ("`upsert(table)`", python)]
        ],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the data set's folder")
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.data) as scratch:
        run(options.data, Path(scratch) / "table.arrow", options.turns)
