import re
from collections.abc import Callable, Sequence
from typing import Any

from .._client import Client
from .._messages import to_messages
from .._protocol import TcrmError

# How the common chat templates begin.
TEMPLATED = re.compile(r"<[|\uff5c][^>]*[|\uff5c]>|<s>|<bos>|\[INST\]")


def reward_function(server: str | Client, **options: Any) -> Callable[..., list[float]]:
    """For `reward_funcs`. `options` are those of `/score`, such as `truncate="left"`."""
    client = Client(server) if isinstance(server, str) else server

    def tcrm(prompts: Sequence[Any], completions: Sequence[Any], **_: Any) -> list[float]:
        if any(isinstance(prompt, str) and TEMPLATED.match(prompt) for prompt in prompts):
            raise TcrmError("a prompt is already templated, and would be twice; give messages")
        items = [
            {"messages": to_messages(prompt, "user") + to_messages(completion, "assistant")}
            for prompt, completion in zip(prompts, completions, strict=True)
        ]
        return client.score(items, **options)

    return tcrm
