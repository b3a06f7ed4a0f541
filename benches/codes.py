"""Recall by dimension and code size.

The first rows of the set are projected on its leading principal components, and searched by a scan
of their codes. So the only loss is the quantizer's.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from chainleaf_cli import chainleaf
from matrices import Floats, nearest, read_fbin, write_bin

ROWS = 30_000
DIMENSIONS = [16, 64, 128, 192, 256, 384]


def project(vectors: Floats, axes: Floats) -> Floats:
    projected: Floats = vectors @ axes.T
    projected /= np.linalg.norm(projected, axis=1, keepdims=True)
    return projected


def measure(folder: Path, *flags: object) -> str:
    """The recall, and the length of a code with its header."""
    with tempfile.TemporaryDirectory(dir=folder) as store:
        chainleaf("import", store, folder / "base.fbin", "--index", "quantizedflat", *flags)
        size = chainleaf("stats", store)[0]["collections"][0]["indexes"][0]["stored_code_bytes"]
        files = ("--queries", folder / "query.fbin", "--truth", folder / "truth.ibin")
        return f"{chainleaf('eval', store, *files)[0]['recall']:.3f} at {size} B"


def compare(data: Path, folder: Path) -> None:
    base, queries = read_fbin(data / "base.fbin")[:ROWS], read_fbin(data / "query.fbin")
    axes = np.linalg.svd(base, full_matrices=False).Vh
    print("| Dimensions | Spherical | Product | Product, half | Product, a quarter |")
    print("|---|---|---|---|---|")
    for dimensions in (count for count in DIMENSIONS if count <= len(axes)):
        rows, asked = project(base, axes[:dimensions]), project(queries, axes[:dimensions])
        write_bin(folder / "base.fbin", rows)
        write_bin(folder / "query.fbin", asked)
        write_bin(folder / "truth.ibin", nearest(rows, asked, 10))
        product = ("--quantizer", "product")
        cells = [measure(folder), measure(folder, *product)]
        default = max(min(dimensions, 96), dimensions // 4)
        cells += [measure(folder, *product, "--code-bytes", default // by) for by in (2, 4)]
        print(f"| {dimensions} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of a data set")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.data) as scratch:
        compare(options.data, Path(scratch))
