"""tcrm and its peers behind one interface, each kept running so that they can take turns."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from models import ROOT
from server import serving
from workloads import Item, response_length

Curves = list[list[float]]
# tcrm's two ways to be sent a workload.
ONE_REQUEST, SINGLE_REQUESTS = 0, 1
PEER_ENVIRONMENT = {
    # Otherwise glibc returns each large tensor to the system, and the next has to be paged in.
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**30),
    # As in tcrm, fp32 means fp32.
    "NVIDIA_TF32_OVERRIDE": "0",
}


class DidNotRun(Exception):
    pass


@dataclass
class Contender:
    pid: int
    # From items and a batch size, or tcrm's way, to seconds and each response's curve.
    score: Callable[[list[Item], int], tuple[float, Curves]]


@contextmanager
def ours(folder: Path, precision: str, args: argparse.Namespace) -> Iterator[Contender]:
    flags = f"--precision {precision} --device {args.device} --threads {args.threads}".split()
    with serving(folder, *flags, "--cache-bytes", "0") as server:

        def score(items: list[Item], way: int) -> tuple[float, Curves]:
            requests = [[item] for item in items] if way == SINGLE_REQUESTS else [items]
            with ThreadPoolExecutor(len(requests)) as pool:
                started = time.perf_counter()
                curves = [curve for reply in pool.map(server.curves, requests) for curve in reply]
                return time.perf_counter() - started, curves

        yield Contender(server.pid, score)


@contextmanager
def peer(name: str, folder: Path, precision: str, args: argparse.Namespace) -> Iterator[Contender]:
    python = ROOT / f".tools/vllm-{args.device}/bin/python" if name == "vllm" else sys.executable
    job = {**vars(args), "peer": name, "precision": precision, "folder": str(folder)}
    command, pipe = [str(python), str(ROOT / "bench/serving_peer.py")], subprocess.PIPE
    env = {**PEER_ENVIRONMENT, **os.environ}
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(
            command, stdin=pipe, stdout=pipe, stderr=log, text=True, env=env
        ) as process,
    ):

        def score(items: list[Item], size: int) -> tuple[float, Curves]:
            assert process.stdin and process.stdout
            sequences = [item["input_ids"] for item in items]
            print(json.dumps([sequences, size]), file=process.stdin, flush=True)
            if not (line := process.stdout.readline()):
                log.seek(0)
                raise DidNotRun(log.read()[-3000:])
            seconds, outputs = json.loads(line)
            pairs = zip(outputs, items, strict=True)
            return seconds, [output[-response_length(item) :] for output, item in pairs]

        print(json.dumps(job), file=process.stdin, flush=True)
        yield Contender(process.pid, score)
