"""Token ids from transformers, and offsets from the Rust tokenizer behind it."""

from typing import Any

from transformers import PreTrainedTokenizerFast


def encode(folder: str, conversations: list[Any]) -> list[dict[str, Any]]:
    tokenizer = PreTrainedTokenizerFast.from_pretrained(folder)
    results = []
    for messages in conversations:
        text = tokenizer.apply_chat_template(messages, tokenize=False)
        encoding = tokenizer.backend_tokenizer.encode(text, add_special_tokens=False)
        ids = tokenizer.apply_chat_template(messages, return_dict=False)
        results.append({"text": text, "ids": ids, "offsets": encoding.offsets})
    return results
