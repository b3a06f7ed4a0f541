"""Tables on standard output, and plots in SVG."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def figure(panels: int, height: float = 3.6) -> tuple[Figure, list[Axes]]:
    whole = Figure(figsize=(5 * panels + 1, height), layout="constrained")
    return whole, [whole.add_subplot(1, panels, at + 1) for at in range(panels)]


def bars(axes: Axes, labels: Sequence[str], series: Mapping[str, Sequence[float]]) -> None:
    """A group of bars for each label, from the top down."""
    for at, (name, values) in enumerate(series.items()):
        places = np.arange(len(labels)) + 0.8 * (at + 0.5) / len(series) - 0.4
        axes.barh(places, values, height=0.8 / len(series), label=name)
    axes.set_yticks(range(len(labels)), labels)
    axes.invert_yaxis()
    axes.legend()


def save(whole: Figure, path: Path) -> None:
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "chainleaf"}):
        whole.savefig(path, metadata={"Date": None, "Creator": None})


def at_recall(wanted: float, curve: Sequence[Sequence[float]]) -> float:
    """Interpolates between pairs of a recall and a figure. It is NaN if none reaches `wanted`."""
    recalls, figures = np.array(curve).T
    return float(np.exp(np.interp(wanted, recalls, np.log(figures), right=np.nan)))
