"""This machine's matrix-product rate, which no server can pass without skipping work."""

from collections.abc import Callable
from typing import Any

import numpy
import onnxruntime as ort
import torch
from onnx import TensorProto, helper, numpy_helper
from server import timed


def runtime_product(size: int, precision: str, threads: int) -> Callable[[], Any]:
    operator, left, right = ("MatMul", "float32", "float32")
    if precision == "int8":
        operator, left, right = ("MatMulInteger", "uint8", "int8")
    x = numpy.ones((size, size), left)
    result = TensorProto.INT32 if precision == "int8" else TensorProto.FLOAT
    graph = helper.make_graph(
        [helper.make_node(operator, ["x", "matrix"], ["y"])],
        "product",
        [helper.make_tensor_value_info("x", helper.np_dtype_to_tensor_dtype(x.dtype), x.shape)],
        [helper.make_tensor_value_info("y", result, x.shape)],
        [numpy_helper.from_array(x.astype(right), "matrix")],
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
    options = ort.SessionOptions()
    options.intra_op_num_threads = threads
    session = ort.InferenceSession(model.SerializeToString(), options, ["CPUExecutionProvider"])
    return lambda: session.run(None, {"x": x})


def torch_product(size: int, precision: str, device: str) -> Callable[[], Any]:
    types = {"fp32": torch.float32, "fp16": torch.float16, "bf16": torch.bfloat16}
    x = torch.ones((size, size), dtype=types[precision], device=device)
    # Reading a value waits for the device.
    return lambda: (x @ x.T)[0, 0].item()


def rate_meter(precision: str, device: str, threads: int) -> Callable[[], float]:
    """Each call gives operations a second: the best of five products, in the faster library."""
    torch.set_num_threads(threads)
    size = 2048 if device == "cpu" else 8192
    products = [] if precision == "int8" else [torch_product(size, precision, device)]
    if device == "cpu" and precision != "bf16":
        products.append(runtime_product(size, precision, threads))
    return lambda: 2 * size**3 / min(timed(product) for product in products for _ in range(5))
