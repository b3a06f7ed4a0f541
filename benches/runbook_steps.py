"""Streaming workloads, in the format of the big-ann-benchmarks runbooks.

A runbook maps a data set's name to steps numbered from 1. `insert` and `delete` take the rows
`start..end`, `replace` gives the ids `tags_start..tags_end` the vectors of the rows
`ids_start..ids_end`, and `search` runs every query.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from matrices import Floats

CLUSTERS = 32


@dataclass(frozen=True)
class Step:
    """Sets `ids` to the vectors of `rows`. No `rows` means a delete, and no `ids` a search."""

    ids: range | None = None
    rows: range | None = None


def parse(step: dict[str, Any]) -> Step:
    def span(prefix: str = "") -> range:
        return range(int(step[f"{prefix}start"]), int(step[f"{prefix}end"]))

    match str(step["operation"]).lower():
        case "search":
            return Step()
        case "insert":
            return Step(span(), span())
        case "delete":
            return Step(span())
        case "replace":
            return Step(span("tags_"), span("ids_"))
    raise ValueError(f"there is no operation {step['operation']!r}")


def read(path: Path, name: str | None) -> tuple[str, list[Step]]:
    """Returns the name and the steps of the data set `name`, by default the last in the file."""
    place = str(path)
    try:
        runbooks = yaml.safe_load(path.read_bytes())
        if not runbooks or not isinstance(runbooks, dict):
            raise ValueError("it names no data set")
        name = name or str(list(runbooks)[-1])
        steps = []
        for number in sorted(key for key in runbooks[name] if isinstance(key, int)):
            place = f"{path}, step {number}"
            steps.append(parse(runbooks[name][number]))
    except KeyError as error:
        raise SystemExit(f"{place} has no {error}") from None
    except (OSError, yaml.YAMLError, TypeError, ValueError) as error:
        raise SystemExit(f"{place} is not a runbook in UTF-8: {error!s:.300}") from None
    if not any(step.rows for step in steps):
        raise SystemExit(f"{path} inserts nothing")
    return name, steps


def scaled(steps: list[Step], rows: int) -> Iterator[Step]:
    """The same workload over a data set of `rows`."""
    extent = max(span.stop for step in steps for span in (step.ids, step.rows) if span)

    def scale(span: range) -> range:
        return range(span.start * rows // extent, span.stop * rows // extent)

    for step in steps:
        if step.ids is None:
            yield step
        elif step.rows is None:
            yield Step(scale(step.ids))
        else:
            count = min(len(scale(step.ids)), len(scale(step.rows)))
            yield Step(scale(step.ids)[:count], scale(step.rows)[:count])


def replacement_rounds(rows: int, live: int, rounds: int) -> Iterator[Step]:
    """Inserts `live` rows, and replaces them `rounds` times, ending with their first vectors."""
    for turn in [*range(rounds), 0]:
        first = turn * 29_989 % (rows - live)
        yield from (Step(range(live), range(first, first + live)), Step())


def sorted_by_cluster(base: Floats) -> Floats:
    """`base`, one k-means cluster after another, as the clustered runbooks expect."""
    centres = base[:CLUSTERS].copy()
    for _ in range(10):
        labels = (base @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1)
        for label in np.unique(labels):
            centres[label] = base[labels == label].mean(axis=0)
    return base[np.argsort(labels, kind="stable")]
