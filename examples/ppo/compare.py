"""Runs ppo.py with each set-up and a fresh server, and prints a table. It passes other flags on."""

import argparse
import json
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
from report import COLUMNS, Lines, cells, plot
from setups import SETUPS

HERE = Path(__file__).parent


@contextmanager
def server(model: Path) -> Iterator[str]:
    main = HERE / "../../dist/cli/main.js"
    flags = "--port 0 --device cpu --log-level warn --cache-bytes 0 --prefix-cache-bytes 0"
    command = ["node", str(main), "serve", str(model), *flags.split()]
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


def run(folder: Path, name: str, flags: list[str]) -> tuple[Lines, int]:
    """Returns the run's log, and the peak resident memory of trainer and server together."""
    log = folder / f"{name}.jsonl"
    command = [sys.executable, str(HERE / "ppo.py"), str(folder), "--critic", name, *flags]
    peak = 0
    with ExitStack() as stack:
        if SETUPS[name].needs_server:
            command += ["--url", stack.enter_context(server(folder / SETUPS[name].reward_model))]
        trainer = subprocess.Popen(command, stdout=stack.enter_context(log.open("w")))
        while trainer.poll() is None:
            peak = max(peak, memory_of_children())
            time.sleep(0.1)
    if trainer.returncode != 0:
        sys.exit(f"the run with the {name} critic failed")
    return [json.loads(line) for line in log.read_text().splitlines()], peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument(
        "folder", type=Path, help="holds policy/, tcrm/ and bradley-terry/; gets logs and ppo.png"
    )
    args, flags = parser.parse_known_args()

    evaluated = {}
    print(f"| | {' | '.join(COLUMNS)} |")
    print("|---" * (len(COLUMNS) + 1) + "|")
    for name, setup in SETUPS.items():
        if not (args.folder / setup.reward_model).exists():
            print(f"{name} is left out: there is no {setup.reward_model}/.", file=sys.stderr)
            continue
        lines, peak = run(args.folder, name, flags)
        print(f"| {' | '.join([setup.label, *cells(lines, peak)])} |", flush=True)
        if "correct" in lines[0]:
            evaluated[setup.label] = lines
    if evaluated:
        plot(evaluated, args.folder / "ppo.png")


if __name__ == "__main__":
    main()
