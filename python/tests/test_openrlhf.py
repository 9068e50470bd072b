"""OpenRLHF's own rollout executor and HTTP client. Only the vLLM engine is replaced."""

import asyncio
from types import SimpleNamespace

import pytest
from openrlhf.utils.agent import SingleTurnAgentExecutor
from support import BUNDLED, real_tokenizer, save_tiny_model, serve, user

from tcrm import Client


def rollout(url, tokenizer, response_ids):
    async def generate(*_, **__):
        return SimpleNamespace(
            outputs=[SimpleNamespace(token_ids=response_ids, finish_reason="stop")]
        )

    prompt = tokenizer.apply_chat_template([user("Hi")], add_generation_prompt=True, tokenize=False)
    executor = SingleTurnAgentExecutor(f"{url}/get_reward")
    sampling = SimpleNamespace(max_tokens=64, logprobs=None)
    return asyncio.run(
        executor.execute(prompt, "", sampling, 512, tokenizer, SimpleNamespace(generate=generate))
    )


@pytest.mark.parametrize("name", ["bundled", "llama3_1"])
def test_rewards_are_those_of_score(name, tmp_path):
    tokenizer = real_tokenizer(name)
    model = BUNDLED if name == "bundled" else save_tiny_model(tmp_path, tokenizer, family="llama")
    with (
        serve(model, "--api-key", "key", "--assume-coherent") as url,
        Client(url, api_key="key") as client,
    ):
        item = {"prompt": "Hi", "response": "I found my dog."}
        ids = tokenizer.encode(item["response"], add_special_tokens=False)
        with_key = url.replace("//", "//tcrm:key@")
        assert rollout(with_key, tokenizer, [*ids, tokenizer.eos_token_id])[
            "reward"
        ] == client.score([item])
        assert rollout(with_key, tokenizer, ids)["reward"] == client.score([item], partial=True)
