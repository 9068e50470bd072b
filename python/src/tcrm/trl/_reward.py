from collections.abc import Callable, Sequence
from typing import Any

from .._client import Client
from .._messages import to_messages


def reward_function(server: str | Client, **options: Any) -> Callable[..., list[float]]:
    """For `reward_funcs`. `options` are those of `/score`, such as `truncate="left"`."""
    client = Client(server) if isinstance(server, str) else server

    def tcrm(prompts: Sequence[Any], completions: Sequence[Any], **_: Any) -> list[float]:
        items = [
            {"messages": to_messages(prompt, "user") + to_messages(completion, "assistant")}
            for prompt, completion in zip(prompts, completions, strict=True)
        ]
        return client.score(items, **options)

    return tcrm
