"""ImplicitPRM's and ABC's curves, from transformers' own logits and attention weights."""

from typing import Any

import torch
from checkpoints import curve, load


def log_probabilities(model: Any, ids: list[int], prompt_length: int) -> Any:
    logits = model(input_ids=torch.tensor([ids])).logits[0, prompt_length - 1 : -1]
    return logits.log_softmax(-1).gather(1, torch.tensor(ids[prompt_length:])[:, None])[:, 0]


def attention_credit(model: Any, ids: list[int], prompt_length: int) -> Any:
    layers = model.base_model(input_ids=torch.tensor([ids]), output_attentions=True).attentions
    weights = layers[-1][0, :, -1, prompt_length:].mean(0)
    return curve(model, ids)[-1] * weights / weights.sum()


@torch.no_grad()
def curves(
    folder: str, items: list[Any], curve: str, reference: str | None = None, beta: float = 0.05
) -> list[float]:
    model, other = load(folder), reference and load(reference)

    def increments(input_ids: list[int], prompt_length: int) -> Any:
        if curve == "abc":
            return attention_credit(model, input_ids, prompt_length)
        baseline = log_probabilities(other, input_ids, prompt_length) if other else 0
        return beta * (log_probabilities(model, input_ids, prompt_length) - baseline)

    return [value for item in items for value in increments(**item).cumsum(0).tolist()]
