"""Checkpoints as transformers writes them, and their outputs as transformers computes them."""

import shutil
from pathlib import Path
from typing import Any

import torch
import transformers
from huggingface_hub import hf_hub_download, try_to_load_from_cache
from transformers import AutoConfig, AutoTokenizer

CLASSES = {
    "sequence": transformers.AutoModelForSequenceClassification,
    "token": transformers.AutoModelForTokenClassification,
    "language": transformers.AutoModelForCausalLM,
}


def load(folder: str, dtype: Any = torch.float32) -> Any:
    """Fails if transformers would have to invent or ignore a weight."""
    if (Path(folder) / "adapter_config.json").exists():
        return load_adapter(folder, dtype)
    [name] = AutoConfig.from_pretrained(folder).architectures
    # Eager, because version 4's default attention ignores GPT-2's scale settings.
    model, report = getattr(transformers, name).from_pretrained(
        folder, dtype=dtype, attn_implementation="eager", output_loading_info=True
    )
    assert not any(report.values()), report
    return model.eval()


def load_adapter(folder: str, dtype: Any) -> Any:
    """The base with PEFT's layers in it. Fails if PEFT and the file disagree on any tensor."""
    import peft
    from safetensors.torch import load_file

    config = peft.PeftConfig.from_pretrained(folder)
    task = {"SEQ_CLS": "sequence", "TOKEN_CLS": "token", "CAUSAL_LM": "language"}[config.task_type]
    base = CLASSES[task].from_pretrained(
        config.base_model_name_or_path, dtype=dtype, attn_implementation="eager", num_labels=1
    )
    model = peft.PeftModel.from_pretrained(base, folder, is_trainable=True)
    saved = load_file(Path(folder) / "adapter_model.safetensors")
    assert saved.keys() == peft.get_peft_model_state_dict(model).keys(), saved.keys()
    return model.to(dtype).get_base_model().eval()


@torch.no_grad()
def create_adapter(
    base: str,
    folder: str,
    config: dict[str, Any],
    sequences: list[list[int]],
    added_tokens: int = 0,
) -> list[list[float]]:
    """Saves a random adapter with PEFT. Returns its outputs as they were before saving."""
    import peft

    torch.manual_seed(0)
    task = "token" if config["task_type"] == "TOKEN_CLS" else "sequence"
    model = CLASSES[task].from_pretrained(base, num_labels=1)
    if added_tokens:
        model.resize_token_embeddings(model.config.vocab_size + added_tokens)
    adapted = peft.get_peft_model(model, peft.LoraConfig(**config)).eval()
    for weight in adapted.parameters():
        if weight.requires_grad:
            weight.add_(0.1 * torch.randn_like(weight))
    adapted.save_pretrained(folder, save_embedding_layers=added_tokens > 0)
    return [curve(model, ids).tolist() for ids in sequences]


def curve(model: Any, ids: list[int]) -> Any:
    hidden = model.base_model(input_ids=torch.tensor([ids])).last_hidden_state
    head = model.score if hasattr(model, "score") else model.classifier
    return head(hidden)[0, :, 0]


@torch.no_grad()
def outputs(folder: str, sequences: list[list[int]]) -> list[list[float]]:
    model = load(folder)
    return [curve(model, ids).tolist() for ids in sequences]


@torch.no_grad()
def rewards(folder: str, conversations: list[Any]) -> list[float]:
    """What the usual script gives: the template, then the classifier's own forward pass."""
    model, tokenizer = load(folder), AutoTokenizer.from_pretrained(folder)
    inputs = [tokenizer.apply_chat_template(c, return_tensors="pt") for c in conversations]
    return [model(**encoded).logits.item() for encoded in inputs]


@torch.no_grad()
def create(
    folder: str,
    config: dict[str, Any],
    sequences: list[list[int]],
    task: str = "sequence",
    dtype: str = "float32",
    shard_size: str = "5GB",
    deviation: float = 0.2,
) -> list[list[float]]:
    """Saves a model whose every weight is random, norms and biases included."""
    torch.manual_seed(0)
    model = CLASSES[task].from_config(AutoConfig.for_model(**config, num_labels=1))
    for name, weight in model.named_parameters():
        is_gain = weight.ndim == 1 and name.endswith(".weight")
        weight.normal_(float(is_gain), 0.2 if weight.ndim == 1 else deviation)
    model.to(getattr(torch, dtype)).save_pretrained(folder, max_shard_size=shard_size)
    del model
    return outputs(folder, sequences) if sequences else []


def add_head(base: str, folder: str) -> None:
    torch.manual_seed(0)
    CLASSES["sequence"].from_pretrained(base, num_labels=1).save_pretrained(folder)
    # As published: saving a tokenizer can rewrite its pipeline.
    for name in ("tokenizer.json", "tokenizer_config.json"):
        shutil.copy(hf_hub_download(base, name), folder)


def is_cached(repository: str, file: str) -> bool:
    path = try_to_load_from_cache(repository, file)
    return isinstance(path, str) and Path(path).is_file()
