"""verl's PPO trainer, with the server in place of its critic."""

import sys
from typing import Any

import ray
import torch
import transfer_queue
from tensordict import TensorDict
from verl.trainer import main_ppo
from verl.trainer.ppo.v1.trainer_base import TRAINER_REGISTRY, get_trainer_cls

from .._client import Client
from .._protocol import TcrmError
from ._critic import assess
from ._reward import settings_of

# The first two leave out the critic's workers and its update. The rest make the reward the same
# model's, on the same ids.
OVERRIDES = [
    "critic.enable=False",
    "algorithm.adv_estimator=gae",
    "reward.reward_manager.source=importlib",
    "reward.reward_manager.name=TcrmRewardManager",
    "reward.reward_manager.module.path=pkg://tcrm.verl",
    "+tcrm.send=ids",
]


def check_config(config: Any) -> None:
    requirements = {
        "trainer.use_v1=True": config.trainer.use_v1,
        "critic.enable=False": config.critic.enable is False,
        "algorithm.adv_estimator=gae": config.algorithm.adv_estimator == "gae",
        "algorithm.gamma=1": config.algorithm.gamma == 1,
        "algorithm.use_kl_in_reward=False": not config.algorithm.use_kl_in_reward,
    }
    for setting, is_met in requirements.items():
        if not is_met:
            raise TcrmError(f"the frozen critic needs {setting}")
    with Client(settings_of(config)["url"]) as client:
        if not client.info()["coherent"]:
            raise TcrmError(
                "the served model is not coherent, so it cannot be the critic", "unsupported"
            )


def with_frozen_critic(trainer: Any) -> type:
    class FrozenCriticTrainer(trainer):
        def _compute_advantage(self, batch: Any, metrics: dict[str, Any]) -> Any:
            where = {"keys": batch.keys, "partition_id": batch.partition_id}
            data = transfer_queue.kv_batch_get(**where, select_fields=["prompts", "responses"])
            rollouts = zip(data["prompts"].unbind(), data["responses"].unbind(), strict=True)
            with Client(settings_of(self.config)["url"]) as client:
                rows, _ = assess(client, rollouts)
            values = torch.nested.as_nested_tensor(rows, layout=torch.jagged)
            transfer_queue.kv_batch_put(
                **where, fields=TensorDict({"values": values}, batch_size=len(rows))
            )
            return super()._compute_advantage(batch, metrics)

    return FrozenCriticTrainer


class TaskRunner(main_ppo.TaskRunnerV1.__ray_actor_class__):
    def run(self, config: Any) -> None:
        # verl branches on the mode's name, so the trainer is replaced under that name.
        mode = config.trainer.v1.trainer_mode
        TRAINER_REGISTRY[mode] = with_frozen_critic(get_trainer_cls(mode))
        super().run(config)


def main() -> None:
    """verl's own entry point and arguments, with our task runner."""
    run_ppo = main_ppo.run_ppo

    def run_with_frozen_critic(config: Any, task_runner_class: Any) -> None:
        check_config(config)
        run_ppo(config, ray.remote(TaskRunner))

    main_ppo.run_ppo = run_with_frozen_critic
    # Hydra needs the overrides in one run, and the user's must come last to win.
    first = next(
        (i for i, word in enumerate(sys.argv) if "=" in word and word[0] != "-"), len(sys.argv)
    )
    sys.argv[first:first] = OVERRIDES
    main_ppo.main()
