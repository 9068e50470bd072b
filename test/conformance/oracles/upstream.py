"""Trains our forward graph through the artifacts that ONNX Runtime's own generator makes."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnxruntime
from onnx import helper, numpy_helper
from onnxruntime.training import api, artifacts, onnxblock
from safetensors.numpy import load_file


def prepare(path: str, weights: dict[str, Any]) -> tuple[Any, dict[str, str]]:
    """Rewrites what the generator cannot take. Returns the graph, and each target's source."""
    model = onnx.load(path)
    graph = model.graph
    nodes, targets = [], {}
    for node in graph.node:
        source, result = node.input[0], node.output[0]
        if node.op_type == "Identity":  # It has no stop-gradient, so the target becomes an input.
            targets[result] = source
            graph.input.append(helper.make_tensor_value_info(result, 1, ["lines", source]))
        elif node.op_type == "Softplus":  # It has no gradient for this operator.
            graph.initializer.append(numpy_helper.from_array(np.array(1, np.float32), "one"))
            nodes.append(helper.make_node("Exp", [source], ["exp"]))
            nodes.append(helper.make_node("Add", ["exp", "one"], ["sum"]))
            nodes.append(helper.make_node("Log", ["sum"], [result]))
        else:
            nodes.append(node)
    inputs = [value for value in graph.input if value.name not in weights]
    [loss] = [value for value in graph.output if value.name == "loss"]
    stored = [*graph.initializer, *(numpy_helper.from_array(w, n) for n, w in weights.items())]
    rewritten = helper.make_graph(nodes, "forward", inputs, [loss], stored)
    versions = {"opset_imports": model.opset_import, "ir_version": model.ir_version}
    return helper.make_model(rewritten, **versions), targets


def target_session(path: str, sources: list[str]) -> Any:
    model = onnx.load(path)
    model.graph.output.extend(helper.make_tensor_value_info(name, 1, None) for name in sources)
    return onnxruntime.InferenceSession(model.SerializeToString())


def use_pytorch_adamw(path: Path) -> None:
    """The generator always picks the mode that adds epsilon before the bias correction."""
    model = onnx.load(path)
    [mode] = [a for node in model.graph.node for a in node.attribute if a.name == "adam_mode"]
    mode.i = 0
    onnx.save(model, path)


def train(graph: str, folder: str, batches: list[Any], rate: float) -> dict[str, Any]:
    weights = load_file(Path(folder) / "model.safetensors")
    model, targets = prepare(graph, weights)
    session = target_session(graph, list(targets.values()))
    with tempfile.TemporaryDirectory() as name:
        out = Path(name)
        artifacts.generate_artifacts(
            model,
            requires_grad=list(weights),
            optimizer=onnxblock.optim.AdamW(eps=1e-8),
            artifact_directory=out,
        )
        use_pytorch_adamw(out / "optimizer_model.onnx")
        state = api.CheckpointState.load_checkpoint(out / "checkpoint")
        module = api.Module(out / "training_model.onnx", state, out / "eval_model.onnx")
        optimizer = api.Optimizer(out / "optimizer_model.onnx", module)
    optimizer.set_learning_rate(rate)

    losses, first_gradients = [], None
    for batch in batches:
        feeds = {n: np.array(t["data"], t["type"]).reshape(t["dims"]) for n, t in batch.items()}
        feeds |= {name: state.parameters[name].data for name in weights}
        given = {value.name: feeds[value.name] for value in session.get_inputs()}
        feeds |= dict(zip(targets, session.run(list(targets.values()), given), strict=True))
        losses.append(float(module(*(feeds[name] for name in module.input_names()))))
        first_gradients = first_gradients or {
            name: state.parameters[name].grad.flatten().tolist() for name in weights
        }
        optimizer.step()
        module.lazy_reset_grad()
    trained = {name: state.parameters[name].data.flatten().tolist() for name in weights}
    return {"losses": losses, "gradients": first_gradients, "weights": trained}
