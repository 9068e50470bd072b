"""verl's own reward workers, GAE and advantage step. Ray and the GPU workers are not run."""

import asyncio
import sys

import numpy as np
import pytest
import torch
import transfer_queue
from hydra import compose, initialize_config_module
from support import BUNDLED, real_tokenizer, save_tiny_model, user
from tensordict import TensorDict
from transformers import AutoModelForSequenceClassification
from verl import DataProto
from verl.experimental.reward_loop.reward_loop import RewardLoopWorker
from verl.trainer import main_ppo
from verl.trainer.ppo.core_algos import compute_gae_advantage_return
from verl.trainer.ppo.utils import need_critic
from verl.trainer.ppo.v1 import trainer_base
from verl.workers.utils.padding import response_from_nested

from tcrm import TcrmError
from tcrm.verl import _trainer, remote_values

TEXTS = [
    ("Hi", ""),
    ("How was your day today?", "I won"),
    ("", "I found my lost dog, but then it bit me."),
]
ITEMS = [{"prompt": prompt, "response": response} for prompt, response in TEXTS]
MANAGER = [override for override in _trainer.OVERRIDES if override.startswith("reward.")]


def config_with(*overrides):
    with initialize_config_module("verl.trainer.config", version_base=None):
        return compose("ppo_trainer", [f"actor_rollout_ref.model.path={BUNDLED}", *overrides])


def nested(rows):
    return torch.nested.as_nested_tensor(
        [torch.as_tensor(row) for row in rows], layout=torch.jagged
    )


@pytest.fixture
def rollouts(tokenizer):
    """Responses of 1, 3 and many tokens. The pad id is also the end-of-turn id."""
    prompts = [
        tokenizer.apply_chat_template([user(p)], add_generation_prompt=True)["input_ids"]
        for p, _ in TEXTS
    ]
    responses = [tokenizer.encode(response) + [tokenizer.eos_token_id] for _, response in TEXTS]
    return prompts, responses


@pytest.fixture
def padded(rollouts):
    def pad(rows, side):
        return torch.nn.utils.rnn.pad_sequence([torch.tensor(r) for r in rows], True, -1, side)

    prompts, responses = pad(rollouts[0], "left"), pad(rollouts[1], "right")
    mask = (torch.cat([prompts, responses], dim=1) >= 0).long()
    return {
        "prompts": prompts.clamp(min=0),
        "responses": responses.clamp(min=0),
        "attention_mask": mask,
    }


@pytest.fixture
def data(padded):
    columns = {
        "raw_prompt": [[user(prompt)] for prompt, _ in TEXTS],
        "extra_info": [{"question": prompt} for prompt, _ in TEXTS],
        "data_source": ["test"] * 3,
        "reward_model": [{"ground_truth": ""}] * 3,
    }
    return DataProto.from_dict(
        padded, {name: np.array(v, dtype=object) for name, v in columns.items()}
    )


@pytest.fixture
def critic_values(rollouts):
    """What verl would compute with the same model as an ordinary critic."""
    model = AutoModelForSequenceClassification.from_pretrained(BUNDLED)
    with torch.no_grad():
        whole = [torch.tensor([p + r]) for p, r in zip(*rollouts, strict=True)]
        outputs = [model.score(model.model(ids).last_hidden_state)[0, :, 0] for ids in whole]
    return response_from_nested(nested(outputs), nested(rollouts[1])).to_padded_tensor(0)


def worker_rewards(config, data, router=None):
    async def main():
        return await RewardLoopWorker(config, router).compute_score_batch(data)

    return [result["reward_score"] for result in asyncio.run(main())]


@pytest.mark.parametrize(("gamma", "lam"), [(1, 1), (1, 0.95), (1, 0), (0.9, 0.5)])
def test_values_agree_with_verls_gae(gamma, lam, client, rollouts, padded, critic_values):
    values, rewards = remote_values(client, **padded)
    torch.testing.assert_close(values, critic_values)
    assert rewards.tolist() == client.score(ITEMS)

    mask = padded["attention_mask"][:, padded["prompts"].shape[1] :]
    assert mask.sum(dim=1).tolist()[:2] == [1, 3]
    token_rewards = torch.zeros_like(values).scatter(
        1, mask.sum(dim=1, keepdim=True) - 1, rewards[:, None]
    )
    _, returns = compute_gae_advantage_return(token_rewards, values, mask, gamma, lam)
    items = [{"input_ids": p + r, "prompt_length": len(p)} for p, r in zip(*rollouts, strict=True)]
    results = client.values(items, gamma=gamma, lambda_=lam)
    for field, expected in {"returns": returns, "advantages": returns - values}.items():
        torch.testing.assert_close(
            nested([r[field] for r in results]).to_padded_tensor(0), expected * mask
        )


@pytest.mark.parametrize("send", ["text", "ids"])
def test_our_manager_in_verls_worker(send, url, client, data):
    config = config_with(*MANAGER, f"+tcrm.url={url}", f"+tcrm.send={send}")
    assert worker_rewards(config, data) == client.score(ITEMS)


def test_our_function_in_verls_manager(url, client, data):
    function = "reward.custom_reward_function"
    overrides = [f"{function}.path=pkg://tcrm.verl", f"+{function}.reward_kwargs.url={url}"]
    assert worker_rewards(config_with(*overrides), data) == client.score(ITEMS)
    with pytest.raises(TcrmError, match="extra_info has no 'query'"):
        worker_rewards(config_with(*overrides, f"+{function}.reward_kwargs.prompt_key=query"), data)


def test_verls_own_client_for_classify(url, client, data):
    model = "reward.reward_model"
    config = config_with(
        f"{model}.enable=True", f"{model}.model_path={BUNDLED}", f"{model}.rollout.name=vllm"
    )
    assert worker_rewards(config, data, url.removeprefix("http://")) == client.score(ITEMS)


def test_another_vocabulary_is_refused_at_the_start(url, data, tmp_path):
    policy = save_tiny_model(tmp_path, real_tokenizer("gpt2"), "CausalLM")
    config = config_with(
        *_trainer.OVERRIDES, f"+tcrm.url={url}", f"actor_rollout_ref.model.path={policy}"
    )
    with pytest.raises(TcrmError, match="ordinary tokens differ"):
        worker_rewards(config, data)


def launch(monkeypatch, tmp_path, *overrides):
    """Runs `python -m tcrm.verl` up to where verl would start Ray."""
    launched = []
    monkeypatch.setattr(main_ppo, "run_ppo", lambda *arguments: launched.append(arguments))
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    worker = "actor_rollout_ref"
    required = [
        f"{worker}.model.path={BUNDLED}",
        f"{worker}.rollout.name=vllm",
        f"{worker}.actor.use_dynamic_bsz=True",
    ]
    monkeypatch.setattr(
        sys, "argv", ["tcrm.verl", f"hydra.run.dir={tmp_path}", *required, *overrides]
    )
    _trainer.main()
    [(config, runner)] = launched
    return config, runner


def test_the_frozen_critic_in_verls_trainer(
    monkeypatch, tmp_path, url, client, rollouts, critic_values
):
    config, runner = launch(monkeypatch, tmp_path, f"+tcrm.url={url}")
    assert not need_critic(config)

    # The runner picks its trainer, and is stopped before it starts the queue's Ray actors.
    monkeypatch.setitem(trainer_base.TRAINER_REGISTRY, "sync", trainer_base.get_trainer_cls("sync"))
    monkeypatch.setattr(_trainer.TaskRunner.__base__, "run", lambda *_: None)
    runner.__ray_actor_class__().run(config)
    trainer = trainer_base.get_trainer_cls("sync")(config)

    prompts, responses = rollouts
    rewards = client.score(ITEMS)
    store = {
        "prompts": nested(prompts),
        "responses": nested(responses),
        "response_mask": nested([[1] * len(r) for r in responses]),
        "rm_scores": nested(
            [[0.0] * (len(r) - 1) + [x] for r, x in zip(responses, rewards, strict=True)]
        ),
        "uid": ["a", "b", "c"],
    }

    def get(keys, partition_id, select_fields):
        return TensorDict({name: store[name] for name in select_fields if name in store}, len(keys))

    monkeypatch.setattr(transfer_queue, "kv_batch_get", get)
    monkeypatch.setattr(
        transfer_queue, "kv_batch_put", lambda fields, **_: store.update(fields.items())
    )
    trainer._compute_advantage(
        transfer_queue.KVBatchMeta(keys=["a", "b", "c"], tags=[{}] * 3, partition_id="train"), {}
    )

    mask = store["response_mask"].to_padded_tensor(0).bool()
    raw = (torch.tensor(rewards)[:, None] - critic_values)[mask]
    torch.testing.assert_close(
        store["advantages"].values(), (raw - raw.mean()) / raw.std(), atol=1e-4, rtol=0
    )


@pytest.mark.parametrize(
    "setting", ["algorithm.gamma=0.9", "algorithm.use_kl_in_reward=True", "+tcrm.ulr=x"]
)
def test_settings_that_break_the_critic_are_refused(setting, monkeypatch, tmp_path, url):
    with pytest.raises(TcrmError, match=setting.split("=")[0].lstrip("+")):
        launch(
            monkeypatch,
            tmp_path,
            f"+tcrm.url={url}",
            setting,
            "actor_rollout_ref.ref.log_prob_use_dynamic_bsz=True",
        )


def test_an_aborted_rollout_has_no_values(client, padded, critic_values):
    padded["attention_mask"][0, padded["prompts"].shape[1] :] = 0
    critic_values[0] = 0
    torch.testing.assert_close(remote_values(client, **padded)[0], critic_values)
