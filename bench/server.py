"""A tcrm server to measure, and how time and memory are taken."""

import http.client
import json
import re
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
from models import STORE, TCRM


def peak_megabytes(pid: int) -> float:
    """The highest resident memory of a process and of each of its children, added up. Linux only."""
    total = 0
    for process in [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]:
        with suppress(OSError):
            status = Path(f"/proc/{process.pid}/status").read_text()
            total += sum(map(int, re.findall(r"VmHWM:\s*(\d+)", status)))
    return total / 1024


def timed(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def print_table(title: str, rows: list[list[str]]) -> None:
    print(f"\n{title}\n")
    for row in [rows[0], ["---"] * len(rows[0]), *rows[1:]]:
        print(f"| {' | '.join(row)} |", flush=True)


@dataclass
class Server:
    pid: int
    port: int

    def exchange(self, route: str, body: object) -> tuple[Any, dict[str, float]]:
        """The reply, and its Server-Timing in seconds."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port)
        connection.request("POST", route, json.dumps(body), {"content-type": "application/json"})
        response = connection.getresponse()
        reply = json.load(response)
        connection.close()
        if response.status != 200:
            raise RuntimeError(reply)
        parts = re.findall(r"(\w+);dur=([\d.]+)", response.getheader("server-timing", ""))
        return reply, {name: float(milliseconds) / 1000 for name, milliseconds in parts}

    def curves(self, items: list[Any]) -> list[list[float]]:
        """`partial` keeps the server from adding closing tokens, which the peers would not have."""
        reply, _ = self.exchange("/trajectory", {"items": items, "partial": True})
        return [result["rewards"] for result in reply["results"]]


@contextmanager
def serving(model: Path, *flags: str) -> Iterator[Server]:
    common = ["--port", "0", "--assume-coherent", "--cache-dir", str(STORE / "exports")]
    with tempfile.NamedTemporaryFile("r") as log, open(log.name, "w") as stderr:
        command = [*TCRM, "serve", str(model), *common, *flags]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=stderr)
        try:
            while not (found := re.search(r"http://\S+:(\d+)\s", Path(log.name).read_text())):
                if process.poll() is not None:
                    raise RuntimeError(log.read())
                time.sleep(0.1)
            yield Server(process.pid, int(found[1]))
        finally:
            process.terminate()
            process.wait()
