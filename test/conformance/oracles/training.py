"""The TCRM loss written straight from its formulas, with PyTorch's gradients and optimizer."""

from typing import Any

import torch
from checkpoints import curve, load
from torch.nn.functional import logsigmoid


def regularisers(outputs: Any, prompt_length: int, settings: dict[str, Any]) -> Any:
    r = outputs[prompt_length - 1 :] if settings["prompt_value"] else outputs[prompt_length:]
    if len(r) == 1:
        return 0.0
    reduce = torch.mean if settings["reduction"] == "mean" else torch.sum
    lookahead = reduce((r[:-1] - r[-1].detach()) ** 2)
    smoothness = reduce((r[:-1] - r[1:].detach()) ** 2)
    return settings["smoothness"] * smoothness + settings["lookahead"] * lookahead


def pair_loss(model: Any, pair: dict[str, Any], settings: dict[str, Any]) -> Any:
    chosen, rejected = (curve(model, pair[side]["ids"]) for side in ("chosen", "rejected"))
    return (
        -logsigmoid(chosen[-1] - rejected[-1])
        + settings["center_rewards_coefficient"] * (chosen[-1] + rejected[-1]) ** 2
        + regularisers(chosen, pair["chosen"]["promptLength"], settings)
        + regularisers(rejected, pair["rejected"]["promptLength"], settings)
    )


def backward(model: Any, pairs: list[Any], settings: dict[str, Any]) -> float:
    model.zero_grad()
    loss = torch.stack([pair_loss(model, pair, settings) for pair in pairs]).mean()
    loss.backward()
    return float(loss.item())


def gradients(folder: str, pairs: list[Any], settings: dict[str, Any]) -> dict[str, Any]:
    model = load(folder, torch.float64)
    loss = backward(model, pairs, settings)
    values = {name: weight.grad.flatten().tolist() for name, weight in model.named_parameters()}
    return {"loss": loss, "gradients": values}


def optimise(
    folder: str, batches: list[Any], rates: list[float], settings: dict[str, Any]
) -> dict[str, Any]:
    model = load(folder)
    weights = list(model.parameters())
    groups = [
        {"params": [w for w in weights if w.ndim > 1], "weight_decay": settings["weight_decay"]},
        {"params": [w for w in weights if w.ndim == 1], "weight_decay": 0.0},
    ]
    optimizer = torch.optim.AdamW(groups)
    losses, norms = [], []
    for pairs, rate in zip(batches, rates, strict=True):
        losses.append(backward(model, pairs, settings))
        norms.append(torch.nn.utils.clip_grad_norm_(weights, settings["max_grad_norm"]).item())
        for group in optimizer.param_groups:
            group["lr"] = rate
        optimizer.step()
    values = {name: weight.flatten().tolist() for name, weight in model.named_parameters()}
    return {"losses": losses, "norms": norms, "weights": values}
