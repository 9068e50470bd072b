"""Speed and peak memory of tcrm and the baselines, on the same weights, inputs and threads."""

import argparse
import statistics
import sys
import time
from contextlib import ExitStack
from dataclasses import dataclass, field

from contenders import (
    PAUSE_SECONDS,
    Contender,
    Curves,
    DidNotRun,
    Turn,
    is_chosen,
    machine_arguments,
    relative_error,
    start,
)
from limit import rate_meter
from models import MODELS, operations_per_token
from server import forget_peak, peak_megabytes, print_table
from workloads import Item, group, token_count, workloads

REFERENCE = "transformers fp32"
COMMON = [REFERENCE, "transformers bf16", "onnxruntime fp32", "vllm bf16", "tcrm fp32"]
INT8 = ["onnxruntime int8", "onnxruntime int8-blocks", "openvino int8", "llama.cpp int8"]
CONTENDERS = {
    "cpu": [*COMMON, "vllm fp32", *INT8, "tcrm int8"],
    "cuda": [*COMMON, "transformers fp16", "onnxruntime fp16", "tcrm fp16"],
}
# The largest error, against the reference, with which tcrm passes.
AGREEMENT = {"fp32": 1e-3, "fp16": 0.1, "bf16": 0.1, "int8": 0.1}
SINGLES = "groups, as single requests"
# Some processors emulate bf16, and its turns would take hours.
SLOWEST = 4
# It holds a group, and leaves memory for the other contenders.
SMALL_PREFIX_CACHE = ["--prefix-cache-bytes", str(2**29)]

Workloads = dict[str, list[Item]]


@dataclass
class Result:
    """By workload. A baseline is a library, so it has a whole group at once, and no `SINGLES`."""

    seconds: dict[str, list[float]] = field(default_factory=dict)
    curves: dict[str, Curves] = field(default_factory=dict)
    megabytes: float = 0
    # The machine's product rate at this precision, before each turn of rollouts.
    rates: list[float] = field(default_factory=list)

    def median(self, workload: str) -> float:
        return statistics.median(self.seconds.get(workload, self.seconds["groups"]))

    def error(self, reference: "Result") -> float:
        """On the last turn of rollouts."""
        return relative_error(self.curves["rollouts"], reference.curves["rollouts"])


def precision_of(name: str) -> str:
    return name.split()[1][:4]


def warmed_up(
    name: str, model: str, turn: Turn, stack: ExitStack, args: argparse.Namespace
) -> Contender:
    # The first start may convert the model, which is no part of serving's memory.
    if not name.startswith(("transformers", "vllm")):
        with start(name, model, args) as converter:
            converter.take(turn)
    contender = stack.enter_context(start(name, model, args, *SMALL_PREFIX_CACHE))
    contender.take(turn)
    return contender


def start_all(model: str, stack: ExitStack, args: argparse.Namespace) -> dict[str, Contender]:
    warm_up, trial_turn = (Turn([group(seed, 64, [64])]) for seed in ("warm-up", "trial"))
    contenders, seconds = {}, {}
    for name in CONTENDERS[args.device]:
        program = name.split()[0]
        if name != REFERENCE and not is_chosen(name, args.only):
            continue
        print(f"Starting {name} on {model}", file=sys.stderr)
        try:
            with ExitStack() as trial:
                contender = warmed_up(name, model, warm_up, trial, args)
                seconds[name] = contender.take(trial_turn)[0]
                slowness = seconds[name] / seconds[REFERENCE]
                if program != "tcrm" and slowness > SLOWEST:
                    raise DidNotRun(f"It took {slowness:.1f} times as long as {REFERENCE}.")
                contenders[name] = contender
                stack.push(trial.pop_all())
        except DidNotRun as error:
            if name == REFERENCE:
                raise
            print(f"{error}\n{name} is left out on {model}.")
    return contenders


def best_batch_size(name: str, contender: Contender, items: list[Item], sizes: list[int]) -> int:
    """The others form their own batches. As many items are tried as the largest size holds."""
    if not name.startswith(("transformers", "onnxruntime", "openvino")) or len(items) == 1:
        return 1
    longest = sorted(items, key=lambda item: len(item["input_ids"]))[-max(sizes) :]
    return min(sizes, key=lambda size: contender.take(Turn([longest], size))[0])


def run_all(model: str, args: argparse.Namespace) -> dict[str, Result]:
    """The contenders take turns, so that a slow minute falls on all of them."""
    with ExitStack() as stack:
        contenders = start_all(model, stack, args)
        results = {name: Result() for name in contenders}
        precisions = {precision_of(name) for name in contenders}
        meters = {each: rate_meter(each, args.device, args.threads) for each in precisions}

        def measure(name: str, workload: str, turn: Turn) -> None:
            contender, result = contenders[name], results[name]
            if workload == "rollouts":
                time.sleep(PAUSE_SECONDS)
                result.rates.append(meters[precision_of(name)]())
            forget_peak(contender.pid)
            seconds, result.curves[workload] = contender.take(turn)
            result.seconds.setdefault(workload, []).append(seconds)
            result.megabytes = max(result.megabytes, peak_megabytes(contender.pid))

        for workload, trial in workloads(args.copies, "trial").items():
            print(f"Measuring {workload} on {model}", file=sys.stderr)
            sizes = {
                name: best_batch_size(name, contender, trial, args.batch_sizes)
                for name, contender in contenders.items()
            }
            # Each turn has new tokens, so that no prefix cache can answer it from the one before.
            for repeat in range(args.repeats * (3 if workload == "latency" else 1)):
                items = workloads(args.copies, f"turn {repeat}")[workload]
                for name, size in sizes.items():
                    measure(name, workload, Turn([items], size))
                    if workload == "groups" and name.startswith("tcrm"):
                        others = workloads(args.copies, f"singles {repeat}")[workload]
                        measure(name, SINGLES, Turn([[item] for item in others], at_once=True))
        return results


def agrees(name: str, results: dict[str, Result]) -> bool:
    return results[name].error(results[REFERENCE]) <= AGREEMENT[precision_of(name)]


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
        error = f"{result.error(results[REFERENCE]):.1e}"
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
    errors = {name: result.error(results[REFERENCE]) for name, result in results.items()}
    ours = [name for name in results if name.startswith("tcrm")]
    baselines = [name for name in results if name not in ours]
    columns = ["rollouts", "groups", SINGLES, "latency"]

    def rivals_of(name: str) -> dict[str, list[str]]:
        allowed = max(errors[name], AGREEMENT["fp32"])
        return {
            REFERENCE: [REFERENCE],
            "the fastest baseline with no larger error": [
                other for other in baselines if errors[other] <= allowed
            ],
            "the fastest baseline": baselines,
        }

    def ratio(name: str, others: list[str], workload: str) -> str:
        best = min(results[other].median(workload) for other in others)
        return f"{best / results[name].median(workload):.2f}"

    return [
        ["", *columns],
        *(
            [f"{name}, against {label}", *(ratio(name, others, column) for column in columns)]
            for name in ours
            for label, others in rivals_of(name).items()
        ),
    ]


def main() -> None:
    parser = machine_arguments(__doc__)
    parser.add_argument("--device", choices=CONTENDERS, default="cpu")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=["qwen3-0.6b"])
    parser.add_argument("--only", nargs="+", help="as in: tcrm 'vllm fp32'. The reference runs too")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--copies", type=int, help="of each workload (default: 1, or 32 on CUDA)")
    parser.add_argument("--batch-sizes", nargs="+", type=int, help="that each baseline tries")
    args = parser.parse_args()
    args.batch_sizes = args.batch_sizes or ([1, 4] if args.device == "cpu" else [8, 32, 128])
    args.copies = args.copies or (1 if args.device == "cpu" else 32)
    work = workloads(args.copies, "any")

    wrong = []
    for model in args.models:
        results = run_all(model, args)
        print_table(f"{model}, in tokens a second", speed_rows(model, results, work))
        print_table(f"{model}, times as fast", ratio_rows(results))
        rates = [f"{each} {rate / 1e9:,.0f}" for each, rate in product_rates(results).items()]
        print("\nProducts, in 10^9 operations a second:", ", ".join(rates))
        wrong += [f"{n} on {model}" for n in results if "tcrm" in n and not agrees(n, results)]
    if wrong:
        sys.exit(f"The scores disagree with transformers': {', '.join(wrong)}")


if __name__ == "__main__":
    main()
