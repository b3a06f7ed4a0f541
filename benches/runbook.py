"""Recall at each step of streaming workloads, beside a fresh build of the rows that are left.

The steps between two searches are applied with `import` and `delete`, at default settings. Exact
search in NumPy gives the truth. With `--dropped`, a workload that deletes is also run with the
graph's repair turned off, so that a deleted row is merely dropped. With `--packed`, each step is
also applied to a store with the packed layout, and the two take turns at the queries.
"""

import argparse
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import report
import runbook_steps
from chainleaf_cli import chainleaf
from matrices import Floats, nearest, read_fbin, write_bin
from runbook_steps import Step

LIST_SIZES = (100, 20)
"""The default, and a short list, at which a worn graph shows sooner."""


@dataclass
class Trace:
    """What was measured at each search of one run."""

    recalls: list[list[float]] = field(default_factory=list)
    disk_shares: list[float] = field(default_factory=list)
    unreachable: int = 0
    packed_recalls: list[float] = field(default_factory=list)
    packed_speedups: list[float] = field(default_factory=list)


class Run:
    def __init__(self, scratch: Path, base: Floats, queries: Floats, packed: bool = False) -> None:
        self.scratch, self.base, self.queries = scratch, base, queries
        self.store = Path(tempfile.mkdtemp(dir=scratch))
        self.packed = Path(tempfile.mkdtemp(dir=scratch)) if packed else None
        self.row_of = np.full(len(base), -1)
        write_bin(scratch / "query.fbin", queries)

    def put(self, first_id: int, vectors: Floats, *flags: str) -> None:
        write_bin(self.scratch / "rows.fbin", vectors)
        rows = (self.scratch / "rows.fbin", "--first-id", first_id)
        chainleaf("import", self.store, *rows, *flags)
        if self.packed:
            chainleaf("import", self.packed, *rows, "--layout", "packed")

    def stores(self) -> list[Path]:
        return [self.store, self.packed] if self.packed else [self.store]

    def search(self, trace: Trace) -> None:
        live = np.flatnonzero(self.row_of >= 0).astype(np.uint32)
        vectors = self.base[self.row_of[live]]
        write_bin(self.scratch / "truth.ibin", live[nearest(vectors, self.queries, 10)])
        files = ("--queries", self.scratch / "query.fbin", "--truth", self.scratch / "truth.ibin")
        sizes = ",".join(map(str, LIST_SIZES))
        lines = chainleaf("eval", self.store, *files, "--list-size", sizes, "--threads", 2)
        trace.recalls.append([line["recall"] for line in lines])
        trace.disk_shares.append(chainleaf("stats", self.store)[0]["disk_bytes"] / vectors.nbytes)
        if self.packed:
            [packed] = chainleaf("eval", self.packed, *files, "--threads", 2)
            trace.packed_recalls.append(packed["recall"])
            trace.packed_speedups.append(lines[0]["p50_ms"] / packed["p50_ms"])

    def follow(self, steps: Iterable[Step], *flags: str) -> Trace:
        trace = Trace()
        for step in steps:
            if step.ids is None and (self.row_of >= 0).sum() >= 10:
                self.search(trace)
            elif step.ids and step.rows:
                self.put(step.ids.start, self.base[step.rows], *flags)
                self.row_of[step.ids] = step.rows
            elif step.ids:
                (self.scratch / "ids.txt").write_text("\n".join(map(str, step.ids)))
                for store in self.stores():
                    chainleaf("delete", store, "--ids", self.scratch / "ids.txt")
                self.row_of[step.ids] = -1
        for store in self.stores():
            trace.unreachable += chainleaf("check", store)[0]["unreachable_vectors"]
        return trace

    def rebuilt(self) -> Trace:
        """A fresh build of the live rows, in a random order."""
        rows = np.random.default_rng(0).permutation(self.row_of[self.row_of >= 0])
        everything = range(len(rows))
        return Run(self.scratch, self.base[rows], self.queries).follow(
            [Step(everything, everything), Step()]
        )


def measure(title: str, steps: list[Step], run: Run, axes: Axes, dropped: bool) -> None:
    traces = {"repaired in place": run.follow(steps)}
    fresh = run.rebuilt()
    if dropped and any(step.ids and not step.rows for step in steps):
        again = Run(run.scratch, run.base, run.queries)
        traces["merely dropped"] = again.follow(steps, "--no-repair")

    axes.set(title=title, xlabel="search", ylabel="recall@10")
    for colour, (label, trace) in zip(("tab:blue", "tab:red"), traces.items(), strict=False):
        recalls = np.array(trace.recalls)
        for column, style in enumerate(("-", ":")):
            name = f"{label}, list of {LIST_SIZES[column]}"
            axes.plot(recalls[:, column], style, color=colour, label=name)
        figures = [
            recalls[:, 0].min(),
            recalls[-1, 0],
            fresh.recalls[0][0],
            recalls[-1, 1],
            fresh.recalls[0][1],
        ]
        cells = [title, label, *(f"{figure:.3f}" for figure in figures), str(trace.unreachable)]
        cells += [f"{max(trace.disk_shares):.2f}", "", ""]
        if speedups := trace.packed_speedups:
            cells[-2] = f"{min(trace.packed_recalls):.3f}"
            cells[-1] = f"{min(speedups):.2f}, {np.median(speedups):.2f}"
        print("|", " | ".join(cells), "|", flush=True)
    axes.legend(fontsize="small")


HEADER = [
    *("Runbook", "Deleted rows are", "Lowest recall", "Final recall", "Recall of a fresh build"),
    *("Final, list of 20", "Fresh, list of 20", "Unreachable rows", "Most disk / raw vectors"),
    *("Packed: lowest recall", "Packed over compact speed: lowest, median"),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of a data set")
    parser.add_argument("runbooks", type=Path, nargs="*")
    parser.add_argument("--name", help="the runbooks' data set [default: the last in each file]")
    parser.add_argument("--replace", action="store_true", help="also replace 40,000 rows 8 times")
    parser.add_argument("--dropped", action="store_true", help="also run without repair")
    parser.add_argument("--packed", action="store_true", help="also run with the packed layout")
    parser.add_argument("--plot", type=Path, default=Path("runbooks.svg"))
    options = parser.parse_args()
    books = [(path.stem, *runbook_steps.read(path, options.name)) for path in options.runbooks]
    base, queries = (read_fbin(options.data / name) for name in ("base.fbin", "query.fbin"))

    workloads = []
    for title, name, steps in books:
        rows = runbook_steps.sorted_by_cluster(base) if "clustered" in name else base
        workloads.append((title, [*runbook_steps.scaled(steps, len(base)), Step()], rows))
    if options.replace:
        rounds = runbook_steps.replacement_rounds(len(base), 40_000, 8)
        workloads.append(("40,000 rows replaced 8 times", list(rounds), base))

    report.table(HEADER, [])
    figure = Figure(figsize=(9, 2.8 * max(1, len(workloads))), layout="constrained")
    for number, (title, steps, rows) in enumerate(workloads, 1):
        axes = figure.add_subplot(len(workloads), 1, number)
        with tempfile.TemporaryDirectory(dir=options.data) as scratch:
            run = Run(Path(scratch), rows, queries, options.packed)
            measure(title, steps, run, axes, options.dropped)
        report.save(figure, options.plot)


if __name__ == "__main__":
    main()
