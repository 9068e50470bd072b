"""The tables about preference pairs."""

import random
import statistics
from pathlib import Path
from typing import Any

from comparison import COLUMNS, Runs, Table, compare, mean_figures, paired_differences
from lab import BRADLEY_TERRY, CENTRED, METHODS, PAPER_TARGETS, SEEDS, SMOLLM2, TWO_METHODS, Lab

HERE = Path(__file__).parent
DISTILGPT2 = "distilbert/distilgpt2"
# The default loss was chosen on these pairs, so no table reports them.
ETHICS_PAIRS_FOR_CHOOSING = 800
SWEEP = {
    **{f"smoothness {w}": f"--smoothness {w} --lookahead 0" for w in (0.1, 1, 10)},
    "smoothness 1, not detached": "--smoothness 1 --lookahead 0 --no-detach",
    **{f"lookahead {w}": f"--smoothness 0 --lookahead {w}" for w in (0.01, 0.1, 1)},
    "lookahead 0.1, not detached": "--smoothness 0 --lookahead 0.1 --no-detach",
    "0.1 and 0.01, means": "--reduction mean",
    "0.1 and 0.01, sums": "--reduction sum",
}


def ethics_training(lab: Lab, count: int) -> Path:
    rows = lab.rows("ethics-util/train.jsonl")
    random.Random(0).shuffle(rows)
    return lab.write(f"ethics-train-{count}.jsonl", rows[:count])


def ethics_test(lab: Lab) -> Path:
    unseen = lab.rows("ethics-util/dev.jsonl")[ETHICS_PAIRS_FOR_CHOOSING:]
    return lab.write("ethics-test.jsonl", unseen)


def diary_pairs(lab: Lab, split: str, count: int) -> Path:
    script = HERE.parent / "diaries.py"
    return lab.generate(f"diaries-{split}-{count}", script, f"{count} --split {split}")


def ethics_models(lab: Lab, method: str) -> list[Path]:
    settings = f"{METHODS[method]} --learning-rate 5e-4 --lora-rank 16"
    return lab.train_seeds(f"ethics {method}", DISTILGPT2, ethics_training(lab, 4800), settings)


def ethics(lab: Lab) -> Table:
    test = ethics_test(lab)
    return compare({method: lab.runs(ethics_models(lab, method), test) for method in TWO_METHODS})


def diaries(lab: Lab) -> Table:
    train = diary_pairs(lab, "train", 256)
    test = diary_pairs(lab, "test", 200)

    def runs(method: str) -> Runs:
        settings = f"{METHODS[method]} --learning-rate 1e-3 --batch-size 8 --lora-rank 16"
        return lab.runs(lab.train_seeds(f"diaries {method}", SMOLLM2, train, settings), test)

    return compare({method: runs(method) for method in TWO_METHODS})


def matrix(lab: Lab) -> Table:
    """Trains on each set, and evaluates on all."""
    sets = {
        "ETHICS": (lab.data / "ethics-util/train.jsonl", ethics_test(lab)),
        "diaries": (diary_pairs(lab, "train", 1600), diary_pairs(lab, "test", 400)),
        "harmless": (lab.data / "hh-harmless/train.jsonl", lab.data / "hh-harmless/dev.jsonl"),
        "helpful": (lab.data / "hh-helpful/train.jsonl", lab.data / "hh-helpful/dev.jsonl"),
    }
    trains, tests = zip(*sets.values(), strict=True)
    # One language model has read all the training texts, so that every set's words are known.
    reading = "--objective lm --learning-rate 5e-3 --truncate left"
    language = lab.train("matrix-language", HERE / "small.json", trains, reading)

    def runs_by_test(name: str, method: str) -> list[Runs]:
        settings = f"{METHODS[method]} --learning-rate 2e-3 --batch-size 16 --truncate left"
        models = lab.train_seeds(f"matrix {name} {method}", language, sets[name][0], settings)
        return list(zip(*(lab.pairs(model, *tests) for model in models), strict=True))

    def cells(baseline: Runs, ours: Runs) -> list[str]:
        columns = zip(mean_figures(baseline), paired_differences(ours, baseline), strict=True)
        return [f"{level:.3f}, {difference}" for level, difference in columns]

    table = [["trained on", "evaluated on", *COLUMNS]]
    for trained_on in sets:
        by_method = [runs_by_test(trained_on, method) for method in TWO_METHODS]
        for evaluated_on, baseline, ours in zip(sets, *by_method, strict=True):
            table.append([trained_on, evaluated_on, *cells(baseline, ours)])
    return table


def value(lab: Lab) -> Table:
    """Makes the Bradley-Terry models of `ethics` coherent."""
    test = ethics_test(lab)
    # Only the texts of these pairs are read, and not which one was chosen.
    responses = ethics_training(lab, 1200)
    settings = "--objective value --lora-rank 16 --learning-rate 3e-4 --batch-size 16 --holdout 0"
    originals = ethics_models(lab, BRADLEY_TERRY)
    coherent = [
        lab.train(f"ethics-value-seed{seed}", original, [responses], f"{settings} --seed {seed}")
        for seed, original in zip(SEEDS, originals, strict=True)
    ]
    before = lab.runs(originals, test)
    after = lab.runs(coherent, test)

    def rewards(run: Any) -> list[float]:
        return [reward for pair in run["by_pair"] for reward in pair["rewards"]]

    runs = zip(before, after, strict=True)
    least = min(statistics.correlation(rewards(old), rewards(new)) for old, new in runs)
    table = compare({BRADLEY_TERRY: before, "made coherent": after})
    column = ["least correlation of final rewards", "", f"{least:.3f}", ""]
    return [[*row, cell] for row, cell in zip(table, column, strict=True)]


def sweep(lab: Lab) -> Table:
    arms = {name: f"{flags} {PAPER_TARGETS}" for name, flags in SWEEP.items()}
    arms = {BRADLEY_TERRY: f"{METHODS[BRADLEY_TERRY]} {CENTRED}", **arms}
    train = lab.data / "ethics-util/train.jsonl"

    def runs(name: str) -> Runs:
        settings = f"{arms[name]} --learning-rate 1e-3"
        models = lab.train_seeds(f"sweep {name}", HERE / "small.json", train, settings)
        return lab.runs(models, ethics_test(lab))

    return compare({name: runs(name) for name in arms})
