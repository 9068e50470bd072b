import asyncio
from collections.abc import Mapping
from functools import cache
from typing import Any

from verl.experimental.reward_loop.reward_manager.base import RewardManagerBase

from .._client import AsyncClient, Client
from .._messages import to_messages
from .._protocol import TcrmError
from ._critic import ids_item, unpadded


def settings_of(config: Any) -> Mapping[str, Any]:
    settings: Mapping[str, Any] = config.get("tcrm") or {}
    if not settings.get("url"):
        raise TcrmError("the server's URL is missing; add +tcrm.url=http://host:8080")
    if unknown := set(settings) - {"url", "send"}:
        raise TcrmError(f"tcrm.{unknown.pop()} is unknown; the settings are url and send")
    if settings.get("send", "text") not in ("text", "ids"):
        raise TcrmError("tcrm.send must be text or ids")
    return settings


class TcrmRewardManager(RewardManagerBase):
    """Scores each rollout with its prompt: as text, or with `tcrm.send=ids` as the policy's ids."""

    def __init__(self, config: Any, tokenizer: Any, compute_score: Any = None, **_: Any) -> None:
        super().__init__(config, tokenizer, compute_score)
        settings = settings_of(config)
        self._client = AsyncClient(settings["url"])
        self._sends_ids = settings.get("send") == "ids"
        if self._sends_ids:
            with Client(settings["url"]) as client:
                client.check_vocabulary(tokenizer)

    async def run_single(self, data: Any) -> dict[str, Any]:
        # As in verl's own managers, the last sequence of a rollout earns its reward.
        rollout = data[-1:]
        batch = rollout.batch
        [(prompt, response)] = unpadded(
            batch["prompts"], batch["responses"], batch["attention_mask"]
        )
        if self._sends_ids:
            item = ids_item(prompt, response)
        else:
            item = {
                "prompt": to_messages(rollout.non_tensor_batch["raw_prompt"][0], "user"),
                "response": self.tokenizer.decode(response, skip_special_tokens=True),
            }
        [reward] = await self._client.score([item])
        return {"reward_score": reward, "reward_extra_info": {}}


async def compute_score(
    solution_str: str,
    extra_info: Mapping[str, Any] | None,
    url: str,
    prompt_key: str = "question",
    **_: Any,
) -> float:
    """For `custom_reward_function`, which is given the prompt only if it is in `extra_info`."""
    prompt = (extra_info or {}).get(prompt_key)
    if prompt is None:
        raise TcrmError(
            f"extra_info has no {prompt_key!r}; set prompt_key, or use TcrmRewardManager"
        )
    client = _client_for(url, asyncio.get_running_loop())
    [reward] = await client.score(
        [{"prompt": to_messages(prompt, "user"), "response": solution_str}]
    )
    return reward


@cache
def _client_for(url: str, _loop: asyncio.AbstractEventLoop) -> AsyncClient:
    """Connections belong to the loop that opened them."""
    return AsyncClient(url)
