"""The table and the plot of a comparison, from the lines that ppo.py prints."""

from collections.abc import Sequence
from pathlib import Path
from statistics import mean, median
from typing import Any

import matplotlib.pyplot as plt
import numpy

Lines = Sequence[Any]

FIRST_STEPS = 5
# In nats a response. Every set-up passes this, so they can be compared at one distance.
SAME_KL = 0.5
COLUMNS = [
    "step (s)",
    "peak memory (MB)",
    "critic's error at step 1",
    f"in the first {FIRST_STEPS}",
    f"in the last {FIRST_STEPS}",
    "correct",
    "reward",
    "KL",
    f"correct at a KL of {SAME_KL}",
    f"reward at a KL of {SAME_KL}",
]


def series(lines: Lines, key: str) -> list[float]:
    return [line[key] for line in lines if key in line]


def at_same_kl(lines: Lines, key: str) -> float:
    """Between the two evaluations around it. It is NaN for a run that never got so far."""
    distances = numpy.maximum.accumulate(series(lines, "kl"))
    return float(numpy.interp(SAME_KL, distances, series(lines, key), right=numpy.nan))


def figures_of_seed(lines: Lines) -> list[float]:
    errors = series(lines, "critic_error")
    figures = [errors[0], mean(errors[:FIRST_STEPS]), mean(errors[-FIRST_STEPS:])]
    if series(lines, "correct"):
        figures += [series(lines, key)[-1] for key in ("correct", "reward", "kl")]
        figures += [at_same_kl(lines, key) for key in ("correct", "reward")]
    return figures


def cells(lines: Lines, peak_bytes: int) -> list[str]:
    """Each of `COLUMNS` that the run measured, with its range over the seeds."""
    seeds = sorted(set(series(lines, "seed")))
    by_seed = [figures_of_seed([line for line in lines if line["seed"] == seed]) for seed in seeds]
    return [
        f"{median(series(lines, 'seconds')):.2f}",
        f"{peak_bytes / 1e6:.0f}",
        *(
            f"{numpy.mean(column):.2f} ({min(column):.2f} to {max(column):.2f})"
            for column in zip(*by_seed, strict=True)
        ),
    ]


def mean_curve(lines: Lines, x: str, y: str) -> list[list[float]]:
    """The means over the seeds, at each step that measured both."""
    measured = [line for line in lines if x in line and y in line]
    steps = sorted(set(series(measured, "step")))
    return [
        [mean(line[key] for line in measured if line["step"] == step) for step in steps]
        for key in (x, y)
    ]


def plot(logs: dict[str, Lines], path: Path) -> None:
    labels = {
        "step": "PPO step",
        "kl": "KL from the first policy (nats a response)",
        "correct": "held-out solutions that are correct",
        "reward": "held-out reward",
        "critic_error": "critic's error",
    }
    panels = [("step", "correct"), ("kl", "correct"), ("step", "critic_error"), ("kl", "reward")]
    figure, axes = plt.subplots(2, 2, figsize=(9, 6.5), layout="constrained")
    for (x, y), panel in zip(panels, axes.flat, strict=True):
        for (label, lines), marker in zip(logs.items(), "os^Dv", strict=False):
            panel.plot(*mean_curve(lines, x, y), marker=marker, ms=3, label=label)
        panel.set(xlabel=labels[x], ylabel=labels[y])
        panel.grid(alpha=0.3)
    axes[0][0].legend()
    figure.savefig(path, dpi=100)
