"""How far each precision moves the scores of a reward model trained from SmolLM2-135M-Instruct."""

import json
import random
import sys

from contenders import Curves, Turn, machine_arguments, relative_error, start
from models import checkpoint, generated
from server import print_table
from transformers import AutoTokenizer
from workloads import WORDS, Item

MODEL = "smollm2-tcrm"
REFERENCE = "transformers fp32"
CONTENDERS = [
    "tcrm fp32",
    "tcrm int8",
    "onnxruntime int8",
    "onnxruntime int8-blocks",
    "openvino int8",
    "llama.cpp int8",
    "transformers bf16",
]
# A prompt and its response.
Conversation = tuple[str, str]


def diary_entries(count: int) -> list[Conversation]:
    """New ones, of the kind that the model was trained on."""
    pairs = map(json.loads, generated("diaries.py", f"{count // 2} --split test").splitlines())
    return [(pair["prompt"], pair[side]) for pair in pairs for side in ("chosen", "rejected")]


def licence_passages(count: int) -> list[Conversation]:
    """The model has no opinion on these, so their scores differ less, and errors weigh more."""
    rng = random.Random(0)

    def passage() -> Conversation:
        first = rng.randrange(len(WORDS) - 80)
        middle = first + rng.randint(5, 20)
        end = middle + rng.randint(5, 60)
        return " ".join(WORDS[first:middle]), " ".join(WORDS[middle:end])

    return [passage() for _ in range(count)]


def as_turn(conversations: list[Conversation]) -> Turn:
    tokenizer = AutoTokenizer.from_pretrained(checkpoint(MODEL))

    def item(prompt: str, response: str) -> Item:
        chat = [{"role": "user", "content": prompt}]
        opening = tokenizer.apply_chat_template(chat, add_generation_prompt=True)["input_ids"]
        ids = opening + tokenizer.encode(response + tokenizer.eos_token)
        return {"input_ids": ids, "prompt_length": len(opening)}

    return Turn([[item(*conversation) for conversation in conversations]], reuses=False)


def errors(given: Curves, exact: Curves) -> list[str]:
    """At the last token, and at every token."""
    ends = [[curve[-1:] for curve in curves] for curves in (given, exact)]
    return [f"{error:.4%}" for error in (relative_error(*ends), relative_error(given, exact))]


def main() -> None:
    parser = machine_arguments(__doc__)
    parser.add_argument("--only", nargs="+", default=CONTENDERS, help="as in: 'tcrm int8'")
    args = parser.parse_args()
    turns = {"diaries": as_turn(diary_entries(32)), "licence": as_turn(licence_passages(32))}
    curves = {}
    for name in [REFERENCE, *args.only]:
        print(f"Running {name}", file=sys.stderr)
        with start(name, MODEL, args) as contender:
            for texts, turn in turns.items():
                curves[name, texts] = contender.take(turn)[1]

    def row(name: str) -> list[str]:
        by_texts = [errors(curves[name, texts], curves[REFERENCE, texts]) for texts in turns]
        return [name, *(cell for cells in by_texts for cell in cells)]

    header = [f"{texts}, {where} token" for texts in turns for where in ("last", "every")]
    print_table(MODEL, [["", *header], *map(row, args.only)])


if __name__ == "__main__":
    main()
