"""Trains and evaluates the models behind one table of docs/reproduction.md, and prints the table.

Work that is already in --out is not repeated, so a run that was stopped goes on where it was.
"""

import argparse
import json
import statistics
import subprocess
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
BASE = "distilbert/distilgpt2"
# One budget for every objective: an epoch of 32 pairs a step.
BUDGET = "--lora-rank 16 --learning-rate 5e-4 --max-length 256 --truncate left"
OBJECTIVES = {
    "Bradley-Terry": "--objective bradley-terry",
    "TC-lambda": "--objective tc-lambda",
    "TCRM": "--objective tcrm",
}
SWEEP = {
    "Bradley-Terry": "--objective bradley-terry",
    **{f"smoothness {w}": f"--smoothness {w} --lookahead 0" for w in (0.1, 1, 10)},
    "smoothness 1, not detached": "--smoothness 1 --lookahead 0 --no-detach",
    **{f"lookahead {w}": f"--smoothness 0 --lookahead {w}" for w in (0.01, 0.1, 1)},
    "lookahead 0.1, not detached": "--smoothness 0 --lookahead 0.1 --no-detach",
    "0.1 and 0.01, means": "--reduction mean",
    "0.1 and 0.01, sums": "--reduction sum",
}
COLUMNS = ["final accuracy", "middle accuracy", "step delta", "final delta", "reward deviation"]

Table = list[list[str]]


@dataclass
class Lab:
    data: Path
    out: Path
    flags: list[str]

    def tcrm(self, *args: str | Path) -> Any:
        command = ["tcrm", *map(str, args), *self.flags, "--json"]
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)

    def train(self, name: str, base: str | Path, data: str, settings: str) -> Path:
        model = self.out / name
        if not any((model / file).exists() for file in ("config.json", "adapter_config.json")):
            paths: list[str | Path] = ["--base", base, "--data", self.data / data, "--out", model]
            self.tcrm("train", *paths, *settings.split(), "--max-batch-tokens", "1024", "--resume")
        return model

    def evaluate(self, kind: str, model: Path, *args: str | Path) -> Any:
        saved = self.out / f"{model.name}.{kind}.json"
        if not saved.exists():
            report = ["--report", str(saved.with_suffix(".html"))]
            saved.write_text(json.dumps(self.tcrm("eval", kind, *args, "--model", model, *report)))
        return json.loads(saved.read_text())

    def pairs(self, model: Path, dataset: str, *args: str | Path) -> Any:
        dev = self.data / dataset / "dev.jsonl"
        return self.evaluate("pairs", model, dev, "--truncate", "left", *args)["files"][0]


def figures(result: Any) -> list[float]:
    accuracies = [result[key]["value"] for key in ("final_accuracy", "middle_accuracy")]
    return [*accuracies, result["step_delta"], result["final_delta"], result["reward_deviation"]]


def cells(values: Sequence[float]) -> list[str]:
    return [f"{value:.3f}" if i < 2 else f"{value:.3g}" for i, value in enumerate(values)]


def adapter(lab: Lab, dataset: str, objective: str) -> Path:
    name = f"{dataset}-{objective.lower()}"
    return lab.train(name, BASE, f"{dataset}/train.jsonl", f"{OBJECTIVES[objective]} {BUDGET}")


def objectives(lab: Lab, dataset: str) -> Table:
    results = {name: lab.pairs(adapter(lab, dataset, name), dataset) for name in OBJECTIVES}
    return [["", *COLUMNS], *([name, *cells(figures(r))] for name, r in results.items())]


def value(lab: Lab) -> Table:
    original = adapter(lab, "ethics-util", "Bradley-Terry")
    settings = f"--objective value {BUDGET} --holdout 0.01"
    model = lab.train("ethics-util-value", original, "ethics-util/train.jsonl", settings)
    after = lab.pairs(model, "ethics-util", "--original", original)
    before = after["original"]
    return [
        ["", *COLUMNS, "correlation"],
        ["Bradley-Terry", *cells(figures(before)), ""],
        ["made coherent", *cells(figures(after)), f"{before['reward_correlation']:.3f}"],
    ]


def sweep(lab: Lab) -> Table:
    def run(name: str, seed: int) -> list[float]:
        folder = f"sweep-{name.lower().replace(',', '').replace(' ', '-')}-seed{seed}"
        settings = f"{SWEEP[name]} --learning-rate 1e-3 --holdout 0 --seed {seed}"
        model = lab.train(folder, HERE / "small.json", "ethics-util/train.jsonl", settings)
        return figures(lab.pairs(model, "ethics-util"))

    def row(name: str) -> list[str]:
        columns = list(zip(*(run(name, seed) for seed in range(3)), strict=True))
        means = cells([statistics.mean(column) for column in columns])
        spreads = [f"{statistics.stdev(column):.1g}" for column in columns]
        return [name, *(f"{m} ± {s}" for m, s in zip(means, spreads, strict=True))]

    return [["", *COLUMNS], *map(row, SWEEP)]


def maths_model(lab: Lab) -> Path:
    reading = "--objective lm --column prompt=question response=answer --learning-rate 3e-3"
    language = lab.train(
        "maths-language", HERE / "maths.json", "gsm8k/solutions.jsonl", f"{reading} --batch-size 16"
    )
    settings = "--learning-rate 5e-4 --batch-size 16 --epochs 2 --center-rewards-coefficient 0.01"
    return lab.train("maths", language, "gsm8k/outcomes.jsonl", settings)


def processbench(lab: Lab) -> Table:
    subsets = ["gsm8k", "math", "olympiadbench", "omnimath"]
    files = [lab.data / "processbench" / f"{subset}.json" for subset in subsets]
    # The model learnt from steps that end in one line break.
    protocol: list[str | Path] = ["--calibrate-on", files[0], "--separator", r"\n"]
    result = lab.evaluate("steps", maths_model(lab), *files, *protocol)
    return [
        ["", *subsets, "mean"],
        ["F1", *(f"{file['f1']:.3f}" for file in result["files"]), f"{result['f1']:.3f}"],
        ["too long", *(f"{f['too_long']} of {f['solutions']}" for f in result["files"]), ""],
    ]


def rewardbench(lab: Lab) -> Table:
    sample = lab.data / "rewardbench2" / "best_of_4.jsonl.gz"
    subsets = lab.evaluate("best-of-n", maths_model(lab), sample)["subsets"]
    return [
        ["", *(subset["subset"] for subset in subsets)],
        ["score", *(f"{subset['score']:.3f}" for subset in subsets)],
        ["too long", *(f"{s['too_long']} of {s['prompts']}" for s in subsets)],
    ]


TABLES: dict[str, Callable[[Lab], Table]] = {
    "ethics": lambda lab: objectives(lab, "ethics-util"),
    "harmless": lambda lab: objectives(lab, "hh-harmless"),
    "value": value,
    "sweep": sweep,
    "processbench": processbench,
    "rewardbench": rewardbench,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=TABLES)
    parser.add_argument("--data", type=Path, required=True, help="the folder of the data sets")
    parser.add_argument("--out", type=Path, required=True, help="for the models and reports")
    args, flags = parser.parse_known_args()
    header, *rows = TABLES[args.table](Lab(args.data, args.out, flags))
    for row in [header, ["---"] * len(header), *rows]:
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    main()
