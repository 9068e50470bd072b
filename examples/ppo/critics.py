"""The paper's four critics. The reward is the served TCRM's in every case."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForSequenceClassification
from verl.trainer.ppo import core_algos

from tcrm import Client
from tcrm.verl import remote_values


@dataclass
class Rollouts:
    """Every prompt has the same length, and responses are padded on the right."""

    prompts: Any
    responses: Any
    mask: Any

    def __getitem__(self, rows: Any) -> "Rollouts":
        return Rollouts(self.prompts[rows], self.responses[rows], self.mask[rows])

    @property
    def ids(self) -> Any:
        return torch.cat([self.prompts, self.responses], dim=1)

    def before_each_token(self, outputs: Any) -> Any:
        return outputs[:, self.prompts.shape[1] - 1 : -1]


def served_rewards(client: Client, rollouts: Rollouts) -> Any:
    lengths = rollouts.prompts.shape[1] + rollouts.mask.sum(dim=1).long()
    items = [{"input_ids": ids[:length]} for ids, length in zip(rollouts.ids, lengths, strict=True)]
    return torch.tensor(client.score(items))


class FrozenCritic:
    """One request gives the values and the rewards, and there is nothing to train."""

    def __init__(self, client: Client) -> None:
        self.client = client

    def assess(self, rollouts: Rollouts) -> tuple[Any, Any]:
        mask = torch.cat([torch.ones_like(rollouts.prompts), rollouts.mask], dim=1)
        values, rewards = remote_values(self.client, rollouts.prompts, rollouts.responses, mask)
        return values, rewards

    def update(self, rollouts: Rollouts, old_values: Any, returns: Any) -> None:
        pass


class LearnedCritic:
    def __init__(
        self, client: Client, start: Path, learning_rate: float, *, lora: bool = False
    ) -> None:
        self.client = client
        self.model = AutoModelForSequenceClassification.from_pretrained(start, num_labels=1)
        if lora:
            # This changes the model in place, and leaves only the adapters and the head trainable.
            get_peft_model(
                self.model, LoraConfig(task_type="SEQ_CLS", r=8, target_modules="all-linear")
            )
        self.weights = [weight for weight in self.model.parameters() if weight.requires_grad]
        self.optimizer = torch.optim.AdamW(self.weights, lr=learning_rate)

    def values(self, rollouts: Rollouts) -> Any:
        hidden = self.model.base_model(rollouts.ids, use_cache=False).last_hidden_state
        return rollouts.before_each_token(self.model.score(hidden)[..., 0]) * rollouts.mask

    @torch.no_grad()
    def assess(self, rollouts: Rollouts) -> tuple[Any, Any]:
        return self.values(rollouts), served_rewards(self.client, rollouts)

    def update(self, rollouts: Rollouts, old_values: Any, returns: Any) -> None:
        loss, _ = core_algos.compute_value_loss(
            self.values(rollouts), returns, old_values, rollouts.mask, cliprange_value=0.5
        )
        descend(self.optimizer, loss, self.weights)


def descend(optimizer: Any, loss: Any, weights: Any) -> None:
    loss.backward()
    torch.nn.utils.clip_grad_norm_(weights, 1)
    optimizer.step()
    optimizer.zero_grad()


def make_critic(
    name: str, client: Client, folder: Path, learning_rate: float
) -> FrozenCritic | LearnedCritic:
    if name == "frozen":
        return FrozenCritic(client)
    start = folder / ("policy" if name == "ordinary" else "tcrm")
    return LearnedCritic(client, start, learning_rate, lora=name == "lora")
