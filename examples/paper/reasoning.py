"""The tables about solutions in steps, and the two public benchmarks."""

import gzip
import json
import random
from pathlib import Path
from statistics import fmean
from typing import Any

from comparison import Table, compare
from lab import BRADLEY_TERRY, CENTRED, METHODS, PAPER_TARGETS, SEEDS, SMOLLM2, TWO_METHODS, Lab

ARITHMETIC = Path(__file__).parent.parent / "arithmetic"
WITH_A_HEAD = "--learning-rate 2e-3 --lm-weight 1"
ARITHMETIC_SETTINGS = {
    BRADLEY_TERRY: f"{WITH_A_HEAD} {CENTRED}",
    "TCRM": f"{WITH_A_HEAD} {PAPER_TARGETS} --lookahead 0.1",
    "TC-lambda": f"{WITH_A_HEAD} {PAPER_TARGETS}",
    "ImplicitPRM": "--learning-rate 2e-4",
}
PROCESSBENCH = ["gsm8k", "math", "olympiadbench", "omnimath"]
# The whole of either benchmark would take a core about two hours for each model.
SOLUTIONS_OF_A_SUBSET = 40
REWARDBENCH_PROMPTS = 60


def arithmetic(lab: Lab) -> Table:
    def generate(name: str, settings: str) -> Path:
        script = ARITHMETIC / "generate.py"
        return lab.generate(f"arithmetic-{name}", script, f"{settings} --largest 10")

    correct = generate("correct", "correct 20000")
    easy = generate("easy", "outcomes 12000 --most-steps 1")
    hard = generate("hard", "outcomes 20000 --slip-rate 0.3")
    calibration = generate("calibration", "steps 400 --split calibration")
    steps = generate("test-steps", "steps 1000 --split test")
    pairs = generate("test-pairs", "outcomes 1000 --split test")
    reading = "--objective lm --max-steps 1000 --learning-rate 5e-3"
    language = lab.train("arithmetic-language", ARITHMETIC / "model.json", [correct], reading)

    def train(method: str, seed: int) -> Path:
        name = f"arithmetic-{method.lower()}-seed{seed}"
        settings = f"{METHODS[method]} {ARITHMETIC_SETTINGS[method]} --holdout 0 --seed {seed}"
        start = lab.train(f"{name}-easy", language, [easy], f"{settings} --max-steps 400")
        return lab.train(name, start, [hard], f"{settings} --max-steps 800")

    def step_f1(models: list[Path]) -> str:
        protocol: list[str | Path] = [steps, "--calibrate-on", calibration]
        scores = [lab.evaluate("steps", model, *protocol)["f1"] for model in models]
        return f"{fmean(scores):.3f} ({min(scores):.3f} to {max(scores):.3f})"

    models = {method: [train(method, seed) for seed in SEEDS] for method in ARITHMETIC_SETTINGS}
    models["ABC"] = [lab.abc(model) for model in models[BRADLEY_TERRY]]
    table = compare({method: lab.runs(seeds, pairs) for method, seeds in models.items()})
    column = {"": "first-wrong-step F1", **{name: step_f1(seeds) for name, seeds in models.items()}}
    return [[name, column.get(name, ""), *cells] for name, *cells in table]


def maths_model(lab: Lab, method: str) -> Path:
    settings = "--learning-rate 1e-3 --batch-size 8 --lora-rank 16 --max-steps 20 --holdout 0"
    outcomes = lab.data / "gsm8k/outcomes.jsonl"
    name = f"maths-{method.lower()}"
    return lab.train(name, SMOLLM2, [outcomes], f"{METHODS[method]} {settings}")


def sample(lab: Lab, name: str, rows: list[Any], count: int) -> Path:
    drawn = random.Random(0).sample(rows, count)
    return lab.write(f"{name}-sample.jsonl", (f"{json.dumps(row)}\n" for row in drawn))


def processbench(lab: Lab) -> Table:
    def subset(name: str) -> Path:
        solutions = json.loads((lab.data / "processbench" / f"{name}.json").read_text())
        return sample(lab, name, solutions, SOLUTIONS_OF_A_SUBSET)

    files = [subset(name) for name in PROCESSBENCH]
    # The models learnt from steps that end in one line break.
    protocol: list[str | Path] = ["--calibrate-on", files[0], "--separator", r"\n"]

    def row(method: str) -> list[str]:
        result = lab.evaluate("steps", maths_model(lab, method), *files, *protocol)
        return [method, *(f"{each['f1']:.3f}" for each in [*result["files"], result])]

    return [["F1", *PROCESSBENCH, "mean"], *map(row, TWO_METHODS)]


def rewardbench(lab: Lab) -> Table:
    with gzip.open(lab.data / "rewardbench2" / "best_of_4.jsonl.gz", "rt") as lines:
        prompts = sample(lab, "rewardbench2", list(map(json.loads, lines)), REWARDBENCH_PROMPTS)

    def row(method: str) -> list[str]:
        subsets = lab.evaluate("best-of-n", maths_model(lab, method), prompts)["subsets"]
        right = sum(subset["score"] * subset["prompts"] for subset in subsets)
        return [method, f"{right / REWARDBENCH_PROMPTS:.3f}"]

    return [["", "accuracy, where chance is 0.25"], *map(row, TWO_METHODS)]
