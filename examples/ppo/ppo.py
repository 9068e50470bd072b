"""PPO on the CPU, from verl's own functions, against a tcrm server. Prints a JSON line a step."""

import argparse
import json
import random
import time
from pathlib import Path
from typing import Any

import torch
from critics import Critic, FrozenCritic, LoraCritic, Rollouts, SeparateCritic, descend
from setups import SETUPS
from task import Problem, problems, question, solution
from transformers import AutoModelForCausalLM, AutoTokenizer
from verl.trainer.ppo import core_algos
from verl.workers.config import ActorConfig

from tcrm import Client

MAX_RESPONSE_TOKENS = 20
MINI_BATCHES = 4
EVAL_SAMPLES = 4
# The paper's settings: no discount, Monte Carlo returns, and a critic that
# learns ten times as fast as the policy.
GAMMA = LAMBDA = 1.0
CRITIC_RATE_FACTOR = 10
ACTOR = ActorConfig(strategy="fsdp", rollout_n=1, use_dynamic_bsz=True)


def log_probs(model: Any, rollouts: Rollouts) -> Any:
    logits = rollouts.before_each_token(model(rollouts.ids, use_cache=False).logits)
    return logits.log_softmax(dim=-1).gather(2, rollouts.responses[..., None])[..., 0]


def make_critic(args: argparse.Namespace, tokenizer: Any) -> Critic:
    setup = SETUPS[args.critic]
    start = args.folder / setup.critic_start
    learning_rate = CRITIC_RATE_FACTOR * args.learning_rate
    if not setup.needs_server:
        return LoraCritic(start, learning_rate)
    client = Client(args.url)
    client.check_vocabulary(tokenizer)
    if setup.critic_trains == "nothing":
        return FrozenCritic(client)
    return SeparateCritic(start, learning_rate, client)


class Ppo:
    def __init__(self, args: argparse.Namespace) -> None:
        self.kl_weight = args.kl_weight
        self.tokenizer = AutoTokenizer.from_pretrained(args.folder / "policy")
        self.policy = AutoModelForCausalLM.from_pretrained(args.folder / "policy")
        self.reference = AutoModelForCausalLM.from_pretrained(args.folder / "policy")
        self.optimizer = torch.optim.AdamW(self.policy.parameters(), lr=args.learning_rate)
        self.critic = make_critic(args, self.tokenizer)

    def sample(self, batch: list[Problem]) -> Rollouts:
        chats = [[{"role": "user", "content": question(problem)}] for problem in batch]
        inputs = self.tokenizer.apply_chat_template(
            chats, add_generation_prompt=True, return_tensors="pt"
        )
        end = self.tokenizer.eos_token_id
        ids = self.policy.generate(
            **inputs, do_sample=True, top_k=0, max_new_tokens=MAX_RESPONSE_TOKENS, pad_token_id=end
        )
        responses = ids[:, inputs.input_ids.shape[1] :]
        ends = (responses == end).long()
        return Rollouts(inputs.input_ids, responses, (ends.cumsum(dim=1) - ends == 0).float())

    def step(self, batch: list[Problem]) -> float:
        """Returns the critic's mean squared error before it learns, over the rewards' variance."""
        rollouts = self.sample(batch)
        with torch.no_grad():
            old, reference = log_probs(self.policy, rollouts), log_probs(self.reference, rollouts)
        values, rewards = self.critic.assess(rollouts)
        last = rollouts.mask.sum(dim=1, keepdim=True).long() - 1
        token_rewards = torch.zeros_like(values).scatter(1, last, rewards[:, None])
        advantages, returns = core_algos.compute_gae_advantage_return(
            token_rewards, values, rollouts.mask, GAMMA, LAMBDA
        )

        for rows in torch.arange(len(batch)).chunk(MINI_BATCHES):
            part = rollouts[rows]
            self.critic.update(part, values[rows], returns[rows])
            new = log_probs(self.policy, part)
            loss, _ = core_algos.compute_policy_loss_vanilla(
                old[rows], new, advantages[rows], part.mask, config=ACTOR
            )
            kl = core_algos.kl_penalty(new, reference[rows], "low_var_kl")
            loss = loss + self.kl_weight * core_algos.agg_loss(kl, part.mask, "token-mean")
            descend(self.optimizer, loss, self.policy.parameters())
        squared_error = core_algos.agg_loss((values - returns) ** 2, rollouts.mask, "token-mean")
        return float(squared_error / rewards.var())

    @torch.no_grad()
    def evaluate(self, batch: list[Problem]) -> dict[str, float]:
        """`correct` is decided by arithmetic, not by the reward model."""
        rollouts = self.sample(batch)
        texts = self.tokenizer.batch_decode(rollouts.responses, skip_special_tokens=True)
        ratios = log_probs(self.policy, rollouts) - log_probs(self.reference, rollouts)
        return {
            "correct": sum(text == solution(p) for text, p in zip(texts, batch, strict=True))
            / len(batch),
            "reward": self.critic.assess(rollouts)[1].mean().item(),
            "kl": (ratios * rollouts.mask).sum(dim=1).mean().item(),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds policy/ and the reward model")
    parser.add_argument("--url", default="http://127.0.0.1:8080")
    parser.add_argument("--critic", choices=SETUPS, default="frozen")
    parser.add_argument("--steps", type=int, default=40)
    parser.add_argument("--rollouts", type=int, default=128)
    parser.add_argument("--learning-rate", type=float, default=1e-4)
    parser.add_argument("--kl-weight", type=float, default=0.05)
    parser.add_argument("--eval-every", type=int, default=5, help="0 never evaluates")
    parser.add_argument("--seeds", type=int, default=1)
    args = parser.parse_args()

    training, held_out = problems(4), problems(4, held_out=True) * EVAL_SAMPLES
    for seed in range(args.seeds):
        torch.manual_seed(seed)
        ppo = Ppo(args)
        # Again, since the critics draw different amounts, and each should see the same first batch.
        torch.manual_seed(seed)
        rng = random.Random(seed)
        for step in range(args.steps + 1):
            line: dict[str, Any] = {"critic": args.critic, "seed": seed, "step": step}
            if step > 0:
                started = time.perf_counter()
                line["critic_error"] = ppo.step(rng.sample(training, args.rollouts))
                line["seconds"] = time.perf_counter() - started
            if args.eval_every and step % args.eval_every == 0:
                line |= ppo.evaluate(held_out)
            print(json.dumps(line), flush=True)


if __name__ == "__main__":
    main()
