from collections.abc import Iterable
from typing import Any

import torch

from .._client import Client


def ids_item(prompt: Any, response: Any) -> dict[str, Any]:
    # An aborted rollout has no response, and the server needs one token after the prompt.
    prompt_length = len(prompt) - (len(response) == 0)
    return {"input_ids": prompt.tolist() + response.tolist(), "prompt_length": prompt_length}


def assess(
    client: Client, rollouts: Iterable[tuple[Any, Any]], **options: Any
) -> tuple[list[Any], list[float]]:
    """A tensor of values, and a reward, for each unpadded prompt and response."""
    pairs = list(rollouts)
    results = client.values([ids_item(*pair) for pair in pairs], **options)
    values = [
        torch.tensor(result["values"][: len(response)], dtype=torch.float32)
        for result, (_, response) in zip(results, pairs, strict=True)
    ]
    return values, [result["reward"] for result in results]


def unpadded(prompts: Any, responses: Any, attention_mask: Any) -> Iterable[tuple[Any, Any]]:
    width = prompts.shape[1]
    for prompt, response, mask in zip(prompts, responses, attention_mask.bool(), strict=True):
        yield prompt[mask[:width]], response[mask[width:]]


def remote_values(
    client: Client, prompts: Any, responses: Any, attention_mask: Any, **options: Any
) -> tuple[Any, Any]:
    """
    The values and the rewards of a padded batch, from one pass. `attention_mask` covers the
    prompts, then the responses. The values have the shape of `responses`, with 0 in the padding.
    """
    rows, rewards = assess(client, unpadded(prompts, responses, attention_mask), **options)
    values = torch.zeros_like(responses, dtype=torch.float32)
    values[attention_mask[:, prompts.shape[1] :].bool()] = torch.cat(rows).to(values.device)
    return values, values.new_tensor(rewards)
