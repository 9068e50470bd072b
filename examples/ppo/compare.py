"""Runs ppo.py with each critic and a fresh server, and prints a table. It passes other flags on."""

import argparse
import json
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from statistics import mean, median
from typing import Any

import matplotlib.pyplot as plt
import psutil

HERE = Path(__file__).parent
CRITICS = {
    "ordinary": "ordinary, learned",
    "frozen": "TCRM, frozen",
    "full": "TCRM, fine-tuned",
    "lora": "TCRM, with LoRA",
}


@contextmanager
def server(model: Path) -> Iterator[str]:
    main = HERE / "../../dist/cli/main.js"
    command = [
        "node",
        str(main),
        "serve",
        str(model),
        "--port",
        "0",
        "--device",
        "cpu",
        "--log-level",
        "warn",
        "--cache-bytes",
        "0",
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            log = ""
            for line in process.stderr or []:
                log += line
                if url := re.search(r"^Serving .* (http://\S+)", line):
                    yield url[1]
                    return
            sys.exit(log)
        finally:
            process.terminate()


def memory_of_children() -> int:
    total = 0
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            total += child.memory_info().rss
    return total


def run(folder: Path, critic: str, flags: list[str]) -> tuple[list[Any], int]:
    """Returns the run's log, and the peak resident memory of trainer and server together."""
    log, peak = folder / f"{critic}.jsonl", 0
    with server(folder / "tcrm") as url, log.open("w") as out:
        command = [
            sys.executable,
            str(HERE / "ppo.py"),
            str(folder),
            "--url",
            url,
            "--critic",
            critic,
        ]
        trainer = subprocess.Popen(command + flags, stdout=out)
        while trainer.poll() is None:
            peak = max(peak, memory_of_children())
            time.sleep(0.1)
    if trainer.returncode != 0:
        sys.exit(f"the run with the {critic} critic failed")
    return [json.loads(line) for line in log.read_text().splitlines()], peak


def mean_curve(lines: list[Any], key: str) -> list[float]:
    steps = sorted({line["step"] for line in lines if "correct" in line})
    return [mean(line[key] for line in lines if line["step"] == step) for step in steps]


def plot(logs: dict[str, list[Any]], path: Path) -> None:
    figure, axes = plt.subplots(
        2, 2, figsize=(8, 5.5), sharex="col", sharey="row", layout="constrained"
    )
    rows = {"correct": "held-out solutions that are correct", "reward": "held-out reward"}
    columns = {"step": "PPO step", "kl": "KL from the first policy (nats a response)"}
    for (y, y_label), row in zip(rows.items(), axes, strict=True):
        for (x, x_label), panel in zip(columns.items(), row, strict=True):
            for (critic, lines), marker in zip(logs.items(), "os^D", strict=True):
                panel.plot(
                    mean_curve(lines, x),
                    mean_curve(lines, y),
                    marker=marker,
                    ms=4,
                    label=CRITICS[critic],
                )
            panel.set(xlabel=x_label, ylabel=y_label)
            panel.grid(alpha=0.3)
            panel.label_outer()
    axes[0][0].legend(title="critic")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument(
        "folder", type=Path, help="holds policy/ and tcrm/; gets the logs and ppo.png"
    )
    args, flags = parser.parse_known_args()

    logs = {}
    print("| critic | step (s) | peak memory (MB) | correct (range over seeds) | reward | KL |")
    print("|---|---|---|---|---|---|")
    for critic, label in CRITICS.items():
        lines, peak = run(args.folder, critic, flags)
        cells = [
            label,
            f"{median(line['seconds'] for line in lines[1:] if line['step']):.2f}",
            f"{peak / 1e6:.0f}",
        ]
        if judged := [line for line in lines if "correct" in line]:
            logs[critic] = lines
            final = [line["correct"] for line in judged if line["step"] == judged[-1]["step"]]
            cells.append(f"{mean(final):.2f} ({min(final):.2f} to {max(final):.2f})")
            cells += [f"{mean_curve(lines, key)[-1]:.2f}" for key in ("reward", "kl")]
        print(f"| {' | '.join(cells)} |", flush=True)
    if logs:
        plot(logs, args.folder / "ppo.png")


if __name__ == "__main__":
    main()
