from collections.abc import Iterable
from typing import Any

import torch

from .._client import Client


def ids_item(prompt: Any, response: Any) -> dict[str, Any]:
    return {"input_ids": prompt.tolist() + response.tolist(), "prompt_length": len(prompt)}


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
    items = [ids_item(*rollout) for rollout in unpadded(prompts, responses, attention_mask)]
    results = client.values(items, **options)
    values = torch.zeros_like(responses, dtype=torch.float32)
    flat = [value for result in results for value in result["values"]]
    values[attention_mask[:, prompts.shape[1] :].bool()] = values.new_tensor(flat)
    return values, values.new_tensor([result["reward"] for result in results])
