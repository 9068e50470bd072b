"""Scoring speed and peak memory of tcrm and its peers, on the same weights, inputs and threads."""

import argparse
import math
import os
import statistics
import sys
import time
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field

from contenders import ONE_REQUEST, SINGLE_REQUESTS, Contender, Curves, DidNotRun, ours, peer
from limit import rate_meter
from models import MODELS, checkpoint, operations_per_token
from server import forget_peak, peak_megabytes, print_table
from workloads import Item, token_count, workloads

BASELINE = "transformers fp32"
COMMON = [BASELINE, "transformers bf16", "onnxruntime fp32", "vllm bf16", "tcrm fp32"]
CONTENDERS = {
    "cpu": [*COMMON, "vllm fp32", "onnxruntime int8", "onnxruntime int8-blocks", "tcrm int8"],
    "cuda": [*COMMON, "transformers fp16", "onnxruntime fp16", "tcrm fp16"],
}
# Of the RMS difference from the baseline, as a share of its scores' standard deviation.
AGREEMENT = {"fp32": 1e-3, "fp16": 0.1, "bf16": 0.1, "int8": 0.1}
SINGLES = "groups, as single requests"
# A library's threads spin for up to 0.2 s after a run, on the cores that the next one needs.
PAUSE_SECONDS = 0.3
# Some processors emulate bf16, and its turns would take hours.
SLOWEST = 4

Workloads = dict[str, list[Item]]


@dataclass
class Result:
    """By workload. A peer is a library, so it has a whole group at once, and no `SINGLES`."""

    seconds: dict[str, list[float]] = field(default_factory=dict)
    curves: dict[str, Curves] = field(default_factory=dict)
    megabytes: float = 0
    # The machine's product rate at this precision, before each turn of rollouts.
    rates: list[float] = field(default_factory=list)

    def median(self, workload: str) -> float:
        return statistics.median(self.seconds.get(workload, self.seconds["groups"]))

    def error(self, baseline: "Result") -> float:
        pairs = [
            pair
            for name, own in self.curves.items()
            for curves in zip(
                own, baseline.curves.get(name, baseline.curves["groups"]), strict=True
            )
            for pair in zip(*curves, strict=True)
        ]
        squared = statistics.fmean((given - exact) ** 2 for given, exact in pairs)
        return math.sqrt(squared) / statistics.pstdev(exact for _, exact in pairs)


def precision_of(name: str) -> str:
    return name.split()[1][:4]


def start(name: str, model: str, args: argparse.Namespace) -> AbstractContextManager[Contender]:
    who, precision = name.split()
    if who == "tcrm":
        return ours(checkpoint(model), precision, args)
    return peer(who, checkpoint(model), precision, args)


def warmed_up(
    name: str, model: str, items: list[Item], stack: ExitStack, args: argparse.Namespace
) -> Contender:
    # The first start may export the model, which is no part of serving's memory.
    if name.startswith(("tcrm", "onnxruntime")):
        with start(name, model, args) as exporter:
            exporter.score(items, 1)
    contender = stack.enter_context(start(name, model, args))
    contender.score(items, 1)
    return contender


def start_all(
    model: str, warm_up: list[Item], stack: ExitStack, args: argparse.Namespace
) -> dict[str, Contender]:
    contenders, seconds = {}, {}
    for name in CONTENDERS[args.device]:
        who = name.split()[0]
        if name != BASELINE and args.only and who not in args.only:
            continue
        print(f"Starting {name} on {model}", file=sys.stderr)
        try:
            with ExitStack() as trial:
                contender = warmed_up(name, model, warm_up, trial, args)
                seconds[name] = min(take_turn(contender, warm_up, 1)[0] for _ in range(2))
                slowness = seconds[name] / seconds[BASELINE]
                if who != "tcrm" and slowness > SLOWEST:
                    raise DidNotRun(f"It took {slowness:.1f} times as long as {BASELINE}.")
                contenders[name] = contender
                stack.push(trial.pop_all())
        except DidNotRun as error:
            if name == BASELINE:
                raise
            print(f"{error}\n{name} is left out on {model}.")
    return contenders


def batch_sizes(name: str, workload: str, count: int, args: argparse.Namespace) -> set[int]:
    if name.startswith("tcrm"):
        return {SINGLE_REQUESTS if workload == SINGLES else ONE_REQUEST}
    # vLLM forms its own batches.
    return {count} if name.startswith("vllm") else {min(size, count) for size in args.batch_sizes}


def take_turn(contender: Contender, items: list[Item], size: int) -> tuple[float, Curves]:
    time.sleep(PAUSE_SECONDS)
    return contender.score(items, size)


def best_size(contender: Contender, items: list[Item], sizes: set[int]) -> int:
    if len(sizes) == 1:
        return min(sizes)
    return min(sizes, key=lambda size: take_turn(contender, items, size)[0])


def run_all(model: str, work: Workloads, args: argparse.Namespace) -> dict[str, Result]:
    """The contenders take turns, so that a slow minute falls on all of them."""
    with ExitStack() as stack:
        contenders = start_all(model, work["latency"], stack, args)
        results = {name: Result() for name in contenders}
        precisions = {precision_of(name) for name in contenders}
        meters = {each: rate_meter(each, args.device, args.threads) for each in precisions}
        for workload, items in {**work, SINGLES: work["groups"]}.items():
            print(f"Measuring {workload} on {model}", file=sys.stderr)
            sizes = {
                name: best_size(contender, items, batch_sizes(name, workload, len(items), args))
                for name, contender in contenders.items()
                if workload != SINGLES or name.startswith("tcrm")
            }
            print(f"Batch sizes: {sizes}", file=sys.stderr)
            for name in [*sizes] * args.repeats * (3 if workload == "latency" else 1):
                contender, result = contenders[name], results[name]
                if workload == "rollouts":
                    time.sleep(PAUSE_SECONDS)
                    result.rates.append(meters[precision_of(name)]())
                forget_peak(contender.pid)
                seconds, result.curves[workload] = take_turn(contender, items, sizes[name])
                result.seconds.setdefault(workload, []).append(seconds)
                result.megabytes = max(result.megabytes, peak_megabytes(contender.pid))
        return results


def agrees(name: str, results: dict[str, Result]) -> bool:
    return results[name].error(results[BASELINE]) <= AGREEMENT[precision_of(name)]


def product_rates(results: dict[str, Result]) -> dict[str, float]:
    """By precision, the median over the run."""
    taken: dict[str, list[float]] = {}
    for name, result in results.items():
        taken.setdefault(precision_of(name), []).extend(result.rates)
    return {precision: statistics.median(rates) for precision, rates in taken.items()}


def speed_rows(model: str, results: dict[str, Result], work: Workloads) -> list[list[str]]:
    def cell(result: Result, workload: str) -> str:
        seconds, median = result.seconds[workload], result.median(workload)
        spread = f"±{(max(seconds) - min(seconds)) / 2 / median:.0%}"
        if workload == "latency":
            return f"{1000 * median:,.0f} {spread}"
        return f"{token_count(work.get(workload, work['groups'])) / median:,.0f} {spread}"

    def row(name: str, result: Result) -> list[str]:
        limit = product_rates(results)[precision_of(name)] / operations_per_token(model)
        share = token_count(work["rollouts"]) / result.median("rollouts") / limit
        error = f"{result.error(results[BASELINE]):.1e}"
        return [
            name,
            cell(result, "rollouts"),
            f"{share:.0%} of {limit:,.0f}",
            cell(result, "groups"),
            cell(result, SINGLES) if SINGLES in result.seconds else "",
            cell(result, "latency"),
            f"{result.megabytes:,.0f}",
            error if agrees(name, results) else f"{error}, disagrees",
        ]

    header = ["", "rollouts", "of the limit", "groups", "as singles", "latency, ms", "host MB"]
    return [[*header, "error"], *(row(*entry) for entry in results.items())]


def ratio_rows(results: dict[str, Result]) -> list[list[str]]:
    ours = [name for name in results if name.startswith("tcrm")]
    peers = [name for name in results if name not in ours]
    rivals = {
        BASELINE: [BASELINE],
        "the fastest peer that agrees": [name for name in peers if agrees(name, results)],
    }
    if not all(agrees(name, results) for name in peers):
        rivals["the fastest peer, right or wrong"] = peers
    columns = ["rollouts", "groups", SINGLES, "latency"]

    def ratio(name: str, others: list[str], workload: str) -> str:
        best = min(results[other].median(workload) for other in others)
        return f"{best / results[name].median(workload):.2f}"

    return [
        ["", *columns],
        *(
            [f"{name}, against {label}", *(ratio(name, others, column) for column in columns)]
            for name in ours
            for label, others in rivals.items()
        ),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=CONTENDERS, default="cpu")
    parser.add_argument("--threads", type=int, default=len(os.sched_getaffinity(0)))
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument(
        "--only", nargs="+", help="measure these, as in tcrm vllm, and the baseline"
    )
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--copies", type=int, help="of each workload (default: 1, or 32 on CUDA)")
    parser.add_argument("--batch-sizes", nargs="+", type=int, help="that each peer tries")
    args = parser.parse_args()
    args.batch_sizes = args.batch_sizes or ([1, 4] if args.device == "cpu" else [8, 32, 128])
    work = workloads(args.copies or (1 if args.device == "cpu" else 32))

    wrong = []
    for model in args.models:
        results = run_all(model, work, args)
        print_table(f"{model}, in tokens a second", speed_rows(model, results, work))
        print_table(f"{model}, times as fast", ratio_rows(results))
        rates = [f"{each} {rate / 1e9:,.0f}" for each, rate in product_rates(results).items()]
        print("\nProducts, in 10^9 operations a second:", ", ".join(rates))
        wrong += [f"{n} on {model}" for n in results if "tcrm" in n and not agrees(n, results)]
    if wrong:
        sys.exit(f"The scores disagree with transformers': {', '.join(wrong)}")


if __name__ == "__main__":
    main()
