"""Trainers' chat messages, as the server takes them."""

from collections.abc import Iterable, Mapping
from typing import Any

from ._protocol import TcrmError

Messages = list[dict[str, Any]]


def to_messages(given: str | Iterable[Mapping[str, Any]], role: str) -> Messages:
    """A bare string is one message from `role`."""
    if isinstance(given, str):
        return [{"role": role, "content": given}]
    return [_to_message(message) for message in given]


def _to_message(message: Mapping[str, Any]) -> dict[str, Any]:
    if message.get("tool_calls"):
        raise TcrmError("the reward would not see a message's tool_calls; send token ids instead")
    content = message.get("content")
    content = "" if content is None else content
    # TRL moves a completion's thinking into a field of its own.
    if thought := message.get("reasoning_content"):
        content = f"<think>\n{thought}\n</think>\n\n{content}"
    return {"role": message["role"], "content": content}
