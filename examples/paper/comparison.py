"""Compares methods that were trained with the same seeds and evaluated on the same pairs."""

import random
from collections.abc import Iterable, Sequence
from operator import itemgetter
from statistics import fmean, quantiles
from typing import Any

COLUMNS = ["final accuracy", "middle accuracy", "relative step delta", "relative final delta"]
RESAMPLES = 1000

Table = list[list[str]]
# What `tcrm eval pairs --by-pair` gives for one file, for each seed.
Runs = Sequence[Any]


def totals_by_pair(run: Any) -> list[list[float]]:
    """The columns whose means give the figures, each with a value for every pair."""
    keys = ["final_accuracy", "middle_accuracy", "step_delta", "final_delta"]
    rows = run["by_pair"]
    return [
        *([row[key] for row in rows] for key in keys),
        [fmean(row["rewards"]) for row in rows],
        [fmean(reward**2 for reward in row["rewards"]) for row in rows],
    ]


def figures(by_seed: Iterable[list[list[float]]], pairs: Sequence[int]) -> list[float]:
    """The mean of each of `COLUMNS` over the seeds, on the given pairs."""
    drawn = itemgetter(*pairs)

    def of_seed(totals: list[list[float]]) -> list[float]:
        final, middle, step, to_final, mean, square = (fmean(drawn(each)) for each in totals)
        variance = square - mean**2
        return [final, middle, step / variance, to_final / variance]

    return [fmean(column) for column in zip(*map(of_seed, by_seed), strict=True)]


def mean_figures(runs: Runs) -> list[float]:
    return figures(map(totals_by_pair, runs), range(len(runs[0]["by_pair"])))


def paired_differences(ours: Runs, theirs: Runs) -> list[str]:
    """With 95% intervals, from a bootstrap that draws both the seeds and the pairs again."""
    places = {tuple(row["place"] for row in run["by_pair"]) for run in (*ours, *theirs)}
    if len(places) > 1:
        raise ValueError("the models were not evaluated on the same pairs")
    all_seeds = range(len(ours))
    all_pairs = range(len(ours[0]["by_pair"]))
    methods = [[totals_by_pair(run) for run in runs] for runs in (ours, theirs)]

    def differences(seeds: Sequence[int], pairs: Sequence[int]) -> list[float]:
        both = [figures([totals[seed] for seed in seeds], pairs) for totals in methods]
        return [a - b for a, b in zip(*both, strict=True)]

    rng = random.Random(0)
    draws = [
        differences(*(rng.choices(items, k=len(items)) for items in (all_seeds, all_pairs)))
        for _ in range(RESAMPLES)
    ]
    cuts = [quantiles(column, n=40) for column in zip(*draws, strict=True)]
    return [
        f"{value:+.3f} ({cut[0]:+.3f} to {cut[-1]:+.3f})"
        for value, cut in zip(differences(all_seeds, all_pairs), cuts, strict=True)
    ]


def summary(runs: Runs) -> list[str]:
    offsets = [run["reward_mean"] for run in runs]
    spread = fmean(run["reward_deviation"] for run in runs)
    return [
        *(f"{mean:.3f}" for mean in mean_figures(runs)),
        f"{min(offsets):.1f} to {max(offsets):.1f}",
        f"{spread:.2f}",
    ]


def compare(methods: dict[str, Runs]) -> Table:
    """A row for each method, and a row for its difference from the first."""
    baseline, *others = methods
    return [
        ["", *COLUMNS, "mean reward", "standard deviation"],
        *([name, *summary(runs)] for name, runs in methods.items()),
        *(
            [
                f"{name} less {baseline}",
                *paired_differences(methods[name], methods[baseline]),
                "",
                "",
            ]
            for name in others
        ),
    ]
