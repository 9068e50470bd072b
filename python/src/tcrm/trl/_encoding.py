"""Pairs as the server will later see them: templated, and closed on the end-of-turn token."""

import os
import re
from collections.abc import Mapping
from typing import Any

from .._messages import Messages, to_messages
from .._protocol import TcrmError

PLACEHOLDER = "7f1c0d5e-response-9b2a"
TRANSCRIPT = re.compile(r"\s*Human:")


def plain_template(tokenizer: Any) -> str:
    """The one that `tcrm train` and `tcrm serve` give to a model that has none."""
    adds_bos = tokenizer("a")["input_ids"][0] == tokenizer.bos_token_id
    return ("{{ bos_token }}" if adds_bos else "") + (
        "{% for message in messages %}"
        "{{ message['role'] | capitalize }}{{ ':\\n' + message['content'] }}"
        "{{ eos_token if loop.last and message['role'] == 'assistant' else '\\n\\n' }}"
        "{% endfor %}"
        "{% if add_generation_prompt %}{{ 'Assistant:\\n' }}{% endif %}"
    )


def encode_pair(row: Mapping[str, Any], tokenizer: Any) -> dict[str, Any]:
    unseen = [field for field in ("tools", "chat_template_kwargs") if row.get(field)]
    if unseen:
        raise TcrmError(f"the server cannot be given {unseen[0]}; remove that column")
    encoded: dict[str, Any] = {}
    for side in ("chosen", "rejected"):
        ids, prompt_length = encode(_conversation(row.get("prompt"), row[side]), tokenizer)
        encoded |= {f"{side}_ids": ids, f"{side}_prompt_length": prompt_length}
    return encoded


def _conversation(prompt: Any, answer: Any) -> Messages:
    if isinstance(answer, str) and _is_transcript(prompt):
        if not TRANSCRIPT.match(text := (prompt or "") + answer):
            raise TcrmError('plain text needs a "prompt" column beside it, which may be empty')
        _, *parts = re.split(r"\n\n(Human|Assistant): ?", "\n\n" + text.lstrip())
        roles = ["user" if speaker == "Human" else "assistant" for speaker in parts[::2]]
        return [{"role": r, "content": c} for r, c in zip(roles, parts[1::2], strict=True)]
    messages = to_messages(answer, "assistant")
    # Many sets give the prompt and repeat it at the start of both conversations.
    is_whole = prompt is None or messages[0]["role"] != "assistant"
    return messages if is_whole else to_messages(prompt, "user") + messages


def _is_transcript(prompt: Any) -> bool:
    if not isinstance(prompt, str):
        return prompt is None
    return bool(TRANSCRIPT.match(prompt)) and prompt.rstrip(" ").endswith("\n\nAssistant:")


def encode(messages: Messages, tokenizer: Any) -> tuple[list[int], int]:
    """Returns the ids, and how many of them are the prompt."""
    *prompt, last = messages
    if last["role"] != "assistant":
        raise TcrmError(
            "a conversation must end with the assistant's response; filter out the rest"
        )
    text = tokenizer.apply_chat_template(messages, tokenize=False)
    framed = tokenizer.apply_chat_template(
        [*prompt, {**last, "content": PLACEHOLDER}], tokenize=False
    )
    lead, _, ending = framed.rpartition(PLACEHOLDER)
    if not text.endswith(ending):
        raise TcrmError(
            "the chat template does not close every response alike; give it ids instead"
        )
    written = text[: len(text) - len(ending)]

    start = len(os.path.commonprefix([lead, written]))
    # A response may supply the think tags that the template would otherwise have written.
    if written != lead + last["content"]:
        for tag in ("</think>", "<think>"):
            if written[:start].rstrip().endswith(tag) and tag in last["content"]:
                start = written.rindex(tag, 0, start)

    encoding = tokenizer(text, add_special_tokens=False, return_offsets_mapping=True)
    ids, offsets = encoding["input_ids"], encoding["offset_mapping"]
    control = tokenizer.added_tokens_decoder
    closing = [i for i, (begin, _) in enumerate(offsets) if begin >= len(written)]
    end_of_turn = next(
        (i for i in closing if ids[i] in control and control[ids[i]].special), len(ids)
    )
    return ids[: end_of_turn + 1], sum(end <= start for _, end in offsets)
