"""The race's chart: a panel for each family, a bar for each geomean, and a dot for each workload."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from statistics import geometric_mean

from matplotlib import rc_context
from matplotlib.figure import Figure

from benchmarks.harness import report

NAMES = {
    "by-hand": "hand-tuned C",
    "paper": "the paper's system",
    "paper-native": "the paper's, -march=native",
    "nary-native": "TACO",
    "splatt": "SPLATT",
    "scipy": "SciPy",
    "pydata": "pydata/sparse",
    "best rival": "the best rival of each",
}


def draw(speedups: Mapping[str, Mapping[str, Mapping[str, float]]], path: Path) -> None:
    """Takes speed-ups by family, by whom they are against, and by workload."""
    if not speedups:
        raise SystemExit("error: there is nothing to draw: no rival ran")
    heights = [len(against) for against in speedups.values()]
    figure = Figure(figsize=(8, 0.9 + 0.3 * (sum(heights) + len(heights))), layout="constrained")
    panels = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for panel, (family, against) in zip(panels, speedups.items()):
        for y, (label, ratios) in enumerate(against.items()):
            mean = geometric_mean(ratios.values())
            color = {"by-hand": "#c4c4c4", "best rival": "#f2b370"}.get(label, "#93bbdf")
            panel.barh(y, mean - 1, left=1, height=0.7, color=color)
            panel.plot(list(ratios.values()), [y] * len(ratios), "o", color="#243447", markersize=3, alpha=0.55)
            panel.text(1.01, y, report.times(mean), transform=panel.get_yaxis_transform(), va="center", weight="bold")
        panel.set_yticks(range(len(against)), [NAMES.get(label, label) for label in against])
        panel.set_title(family, loc="left", weight="bold")
        panel.set(xscale="log", ylim=(len(against) - 0.5, -0.5), axisbelow=True)
        panel.axvline(1, color="black", linewidth=0.8)
        panel.grid(axis="x", color="#e4e4e4")
        panel.tick_params(which="both", length=0)
        panel.spines[:].set_visible(False)
    low, high = panels[-1].get_xlim()
    steps = (1, 2, 5) if high < 1000 * low else (1,)
    ticks = [tick for power in range(-3, 6) for step in steps if low <= (tick := step * 10.0**power) <= high]
    panels[-1].set_xticks(ticks, [f"{tick:g}x" for tick in ticks])
    panels[-1].minorticks_off()
    panels[-1].set_xlabel("CoNST's speed-up on one thread. Bars are geomeans, and dots are workloads.")
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "const"}):  # the same times give the same file
        figure.savefig(path, dpi=150, metadata={"Date": None} if path.suffix == ".svg" else None)
