"""What a prefix cache saves on requests that repeat earlier ones, and costs on the others."""

import argparse
import statistics
import sys
from collections.abc import Callable
from contextlib import ExitStack

from contenders import Contender, Curves, Turn, is_chosen, machine_arguments, relative_error, start
from models import MODELS
from server import print_table
from workloads import Item, chain, group, rollouts, shared_system_prompt, token_count

NO_REUSE = ["--prefix-cache-bytes", "0"]
WORKLOADS = {"chain": chain, "shared system prompt": shared_system_prompt}
# Each with whether it reuses prefixes. vLLM does so only with an internal switch.
CONTENDERS = [
    ("tcrm fp32", True),
    ("tcrm fp32", False),
    ("vllm fp32", True),
    ("vllm fp32", False),
    ("tcrm int8", True),
    ("tcrm int8", False),
    ("llama.cpp int8", True),
    ("onnxruntime int8", False),
]
Contenders = dict[tuple[str, bool], Contender]


def start_all(stack: ExitStack, args: argparse.Namespace) -> Contenders:
    contenders: Contenders = {}
    for name, reuses in CONTENDERS:
        program = name.split()[0]
        if not is_chosen(name, args.only):
            continue
        print(f"Starting {name}", file=sys.stderr)
        running = contenders.get((name, not reuses)) if program != "tcrm" else None
        flags = [] if reuses else NO_REUSE
        contender = running or stack.enter_context(start(name, args.model, args, *flags))
        contender.take(Turn([group("warm-up", 64, [64])]))
        contenders[name, reuses] = contender
    return contenders


def measure(contender: Contender, requests: list[list[Item]], reuses: bool) -> tuple[float, Curves]:
    """The seconds for all the requests, and the curves of the middle one.

    Without reuse they would take up to half an hour, so the middle one stands for all. In a chain
    that favours the contender, since attention grows faster than the length.
    """
    middle = len(requests) // 2
    if reuses:
        seconds, curves = contender.take(Turn(requests))
        size = len(requests[0])
        return seconds, curves[middle * size : (middle + 1) * size]
    seconds, curves = contender.take(Turn([requests[middle]], reuses=False))
    return seconds * sum(map(token_count, requests)) / token_count(requests[middle]), curves


def savings(contenders: Contenders, workload: str, repeats: int) -> list[list[str]]:
    seconds: dict[tuple[str, bool], list[float]] = {key: [] for key in contenders}
    curves = {}
    for repeat in range(repeats):
        requests = WORKLOADS[workload](f"{workload} {repeat}")
        for key, contender in contenders.items():
            taken, curves[key] = measure(contender, requests, reuses=key[1])
            seconds[key].append(taken)
    exact = curves["tcrm fp32", False]

    def row(name: str, reuses: bool) -> list[str]:
        median = statistics.median(seconds[name, reuses])
        ours = statistics.median(seconds[f"tcrm {name.split()[1]}", True])
        error = relative_error(curves[name, reuses], exact)
        figures = [f"{median:.3g}", f"{median / ours:.2f}", f"{error:.1e}"]
        return [name, "yes" if reuses else "no", *figures]

    spread = statistics.pstdev(score for curve in exact for score in curve)
    error = f"error, where the standard deviation is {spread:.2g}"
    header = ["", "reuses prefixes", "seconds", "against tcrm at that precision", error]
    return [header, *(row(*key) for key in contenders)]


def added_time(contenders: Contenders, make_turn: Callable[[str, bool], Turn], rounds: int) -> str:
    """How much longer tcrm takes with its prefix cache than without, in int8.

    The order is A, B, B, A, so that a drift in the machine's speed falls on both alike.
    """
    added = []
    for number in range(rounds):
        seconds = {True: 0.0, False: 0.0}
        for place, reuses in enumerate([True, False, False, True]):
            turn = make_turn(f"{make_turn.__name__} {number} {place}", reuses)
            seconds[reuses] += contenders["tcrm int8", reuses].take(turn)[0]
        added.append(seconds[True] / seconds[False] - 1)
    return f"{statistics.mean(added):.1%} ±{statistics.stdev(added) / rounds**0.5:.1%}"


def unshared(seed: str, _reuses: bool) -> Turn:
    return Turn([rollouts(seed=seed)[:8]])


def split_group(seed: str, reuses: bool) -> Turn:
    """Concurrent requests with the cache, against one request without it."""
    items = group(seed, 256, [128] * 8)
    return Turn([[item] for item in items], at_once=True) if reuses else Turn([items])


def main() -> None:
    parser = machine_arguments(__doc__)
    parser.add_argument("--model", choices=MODELS, default="qwen3-0.6b")
    parser.add_argument("--only", nargs="+", help="as in: tcrm vllm. tcrm must be one")
    parser.add_argument("--repeats", type=int, default=1)
    args = parser.parse_args()
    with ExitStack() as stack:
        contenders = start_all(stack, args)
        print("Added by sending a group as 8 requests:", added_time(contenders, split_group, 5))
        print("Added to rollouts that share nothing:", added_time(contenders, unshared, 8))
        for workload in WORKLOADS:
            print_table(f"{args.model}, {workload}", savings(contenders, workload, args.repeats))


if __name__ == "__main__":
    main()
