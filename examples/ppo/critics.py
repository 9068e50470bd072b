"""The paper's set-ups: where the rewards and the values come from."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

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

    @property
    def lengths(self) -> Any:
        return self.prompts.shape[1] + self.mask.sum(dim=1).long()

    def before_each_token(self, outputs: Any) -> Any:
        return outputs[:, self.prompts.shape[1] - 1 : -1]


class Critic(Protocol):
    def assess(self, rollouts: Rollouts) -> tuple[Any, Any]:
        """The value before each token of each response, and each response's reward."""

    def update(self, rollouts: Rollouts, old_values: Any, returns: Any) -> None: ...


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
    """Trains the weights of `model` that require a gradient."""

    def __init__(self, model: Any, learning_rate: float) -> None:
        self.model = model
        self.weights = [weight for weight in model.parameters() if weight.requires_grad]
        self.optimizer = torch.optim.AdamW(self.weights, lr=learning_rate)

    def outputs(self, ids: Any) -> Any:
        hidden = self.model.base_model(ids, use_cache=False).last_hidden_state
        return self.model.score(hidden)[..., 0]

    def values(self, rollouts: Rollouts) -> Any:
        return rollouts.before_each_token(self.outputs(rollouts.ids)) * rollouts.mask

    def update(self, rollouts: Rollouts, old_values: Any, returns: Any) -> None:
        loss, _ = core_algos.compute_value_loss(
            self.values(rollouts), returns, old_values, rollouts.mask, cliprange_value=0.5
        )
        descend(self.optimizer, loss, self.weights)


class SeparateCritic(LearnedCritic):
    """It has weights of its own, and the rewards come from a server."""

    def __init__(self, start: Path, learning_rate: float, client: Client) -> None:
        super().__init__(load(start), learning_rate)
        self.client = client

    @torch.no_grad()
    def assess(self, rollouts: Rollouts) -> tuple[Any, Any]:
        rows = zip(rollouts.ids, rollouts.lengths, strict=True)
        rewards = self.client.score([{"input_ids": ids[:length]} for ids, length in rows])
        return self.values(rollouts), torch.tensor(rewards)


class LoraCritic(LearnedCritic):
    """One copy of the weights is the critic with its adapters on, and the reward model without."""

    def __init__(self, start: Path, learning_rate: float) -> None:
        model = load(start)
        # This changes the model in place, and leaves only the adapters and the head trainable.
        adapters = LoraConfig(task_type="SEQ_CLS", r=8, target_modules="all-linear")
        self.peft = get_peft_model(model, adapters)
        super().__init__(model, learning_rate)

    @torch.no_grad()
    def assess(self, rollouts: Rollouts) -> tuple[Any, Any]:
        with self.peft.disable_adapter():
            outputs = self.outputs(rollouts.ids)
        return self.values(rollouts), outputs.gather(1, rollouts.lengths[:, None] - 1)[:, 0]


def load(checkpoint: Path) -> Any:
    return AutoModelForSequenceClassification.from_pretrained(checkpoint, num_labels=1)


def descend(optimizer: Any, loss: Any, weights: Any) -> None:
    loss.backward()
    torch.nn.utils.clip_grad_norm_(weights, 1)
    optimizer.step()
    optimizer.zero_grad()
