"""tcrm and the baselines behind one interface, each kept running so that they can take turns."""

import argparse
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path

from models import ROOT, checkpoint
from server import serving
from workloads import Item, response_length

Curves = list[list[float]]
BASELINE_ENVIRONMENT = {
    # Otherwise glibc returns each large tensor to the system, and the next has to be paged in.
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**30),
    # As in tcrm, fp32 means fp32.
    "NVIDIA_TF32_OVERRIDE": "0",
}
# A library's threads spin for up to 0.2 s after a run, on the cores that the next one needs.
PAUSE_SECONDS = 0.3


class DidNotRun(Exception):
    pass


@dataclass
class Turn:
    """The requests are sent one after another, unless `at_once`, which only a server can do."""

    requests: list[list[Item]]
    batch_size: int = 1
    at_once: bool = False
    # Whether a baseline may use its prefix cache. tcrm's is set when it starts.
    reuses: bool = True


@dataclass
class Contender:
    pid: int
    run: Callable[[Turn], tuple[float, Curves]]

    def take(self, turn: Turn) -> tuple[float, Curves]:
        """The seconds that it took, and each response's curve."""
        time.sleep(PAUSE_SECONDS)
        return self.run(turn)


def start(
    name: str, model: str, args: argparse.Namespace, *flags: str
) -> AbstractContextManager[Contender]:
    """`name` is a program and a precision, as in "vllm bf16". `flags` are for tcrm."""
    program, precision = name.split()
    if program == "tcrm":
        return ours(checkpoint(model), ["--precision", precision, *flags], args)
    return baseline(program, checkpoint(model), precision, args)


@contextmanager
def ours(folder: Path, flags: list[str], args: argparse.Namespace) -> Iterator[Contender]:
    common = f"--device {args.device} --threads {args.threads} --cache-bytes 0".split()
    with serving(folder, *common, *flags) as server:

        def run(turn: Turn) -> tuple[float, Curves]:
            with ThreadPoolExecutor(len(turn.requests) if turn.at_once else 1) as pool:
                started = time.perf_counter()
                replies = list(pool.map(server.curves, turn.requests))
                seconds = time.perf_counter() - started
            return seconds, [curve for reply in replies for curve in reply]

        yield Contender(server.pid, run)


@contextmanager
def baseline(
    name: str, folder: Path, precision: str, args: argparse.Namespace
) -> Iterator[Contender]:
    python = ROOT / f".tools/vllm-{args.device}/bin/python" if name == "vllm" else sys.executable
    job = {**vars(args), "baseline": name, "precision": precision, "folder": str(folder)}
    command = [str(python), str(ROOT / "bench/serving_baseline.py")]
    env = {**BASELINE_ENVIRONMENT, **os.environ}
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log, text=True, env=env
        ) as process,
    ):

        def run(turn: Turn) -> tuple[float, Curves]:
            assert process.stdin and process.stdout
            ids = [[item["input_ids"] for item in items] for items in turn.requests]
            print(json.dumps([ids, turn.batch_size, turn.reuses]), file=process.stdin, flush=True)
            if not (line := process.stdout.readline()):
                log.seek(0)
                raise DidNotRun(log.read()[-3000:])
            seconds, outputs = json.loads(line)
            items = [item for request in turn.requests for item in request]
            pairs = zip(outputs, items, strict=True)
            return seconds, [output[-response_length(item) :] for output, item in pairs]

        print(json.dumps(job), file=process.stdin, flush=True)
        yield Contender(process.pid, run)


def relative_error(given: Curves, exact: Curves) -> float:
    """The root mean square difference, as a share of the exact scores' standard deviation."""
    pairs = [pair for both in zip(given, exact, strict=True) for pair in zip(*both, strict=True)]
    squared = statistics.fmean((score - right) ** 2 for score, right in pairs)
    return math.sqrt(squared) / statistics.pstdev(right for _, right in pairs)


def is_chosen(name: str, only: list[str] | None) -> bool:
    """`only` lists programs, or programs with a precision."""
    return not only or name in only or name.split()[0] in only


def machine_arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--threads", type=int, default=len(os.sched_getaffinity(0)))
    parser.set_defaults(device="cpu")
    return parser
