"""Runs `tcrm`, and keeps each result in a folder so that no work is done twice."""

import json
import re
import subprocess
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

SEEDS = range(3)
SMOLLM2 = "HuggingFaceTB/SmolLM2-135M-Instruct"
BRADLEY_TERRY = "Bradley-Terry"
METHODS = {
    BRADLEY_TERRY: "--objective bradley-terry",
    "TCRM": "--objective tcrm",
    "TC-lambda": "--objective tc-lambda",
    "ImplicitPRM": "--objective implicit-dpo",
}
TWO_METHODS = [BRADLEY_TERRY, "TCRM"]
CENTRED = "--center-rewards-coefficient 0.01"
# The paper's targets let the offset of the rewards drift, unless they are centred.
PAPER_TARGETS = f"--no-relative-targets {CENTRED}"


@dataclass
class Lab:
    data: Path
    out: Path
    flags: list[str]

    def tcrm(self, *args: str | Path) -> Any:
        command = ["tcrm", *map(str, args), *self.flags, "--json"]
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)

    def train(self, name: str, base: str | Path, data: Sequence[Path], settings: str) -> Path:
        model = self.out / name
        if not any((model / file).exists() for file in ("config.json", "adapter_config.json")):
            paths: list[str | Path] = ["--base", base, "--data", *data, "--out", model]
            self.tcrm("train", *paths, *settings.split(), "--resume")
        return model

    def train_seeds(self, title: str, base: str | Path, data: Path, settings: str) -> list[Path]:
        name = re.sub(r"[ ,]+", "-", title.lower())
        return [
            self.train(f"{name}-seed{seed}", base, [data], f"{settings} --holdout 0 --seed {seed}")
            for seed in SEEDS
        ]

    def abc(self, model: Path) -> Path:
        bundle = model.with_name(f"{model.name}-abc")
        if not bundle.exists():
            command = ["tcrm", "export", str(model), "--curve", "abc", "--out", str(bundle)]
            subprocess.run(command, check=True, stdout=sys.stderr)
        return bundle

    def rows(self, path: str) -> list[str]:
        return (self.data / path).read_text().splitlines(keepends=True)

    def write(self, name: str, rows: Iterable[str]) -> Path:
        path = self.out / name
        self.out.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".partial")
        draft.write_text("".join(rows))
        return draft.replace(path)

    def generate(self, name: str, script: Path, settings: str) -> Path:
        command = [sys.executable, str(script), *settings.split()]
        return self.write(f"{name}.jsonl", [subprocess.check_output(command, text=True)])

    def evaluate(self, kind: str, model: Path, *args: str | Path) -> Any:
        saved = self.out / f"{model.name}.{kind}.json"
        if not saved.exists():
            report = ["--report", str(saved.with_suffix(".html"))]
            result = self.tcrm("eval", kind, *args, "--model", model, *report)
            self.write(saved.name, [json.dumps(result)])
        return json.loads(saved.read_text())

    def pairs(self, model: Path, *files: Path) -> Any:
        """A result for each file."""
        return self.evaluate("pairs", model, *files, "--truncate=left", "--by-pair")["files"]

    def runs(self, models: Iterable[Path], test: Path) -> list[Any]:
        """A result for each model."""
        return [self.pairs(model, test)[0] for model in models]
