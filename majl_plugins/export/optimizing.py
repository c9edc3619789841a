"""Making a graph quicker: 8-bit layers, parts that run on request, and work that is done once."""

import logging
import tempfile
from collections.abc import Iterable
from copy import deepcopy
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import onnx
from onnx import TensorProto, helper
from onnxruntime import GraphOptimizationLevel, InferenceSession, SessionOptions, quantization

from majl_plugins.core.arrays import Floats
from majl_plugins.storage.onnx_file import FUSED_PRODUCER, ONLY_FATAL

# These lay float32 convolutions out for the processor at hand.
_FOR_ONE_MACHINE = {"NchwcTransformer"}

# These go on in 8 bits where their input arrives so.
_FOLLOWERS = ("Relu", "Reshape", "Transpose", "MaxPool")
# Weights get 7 of the bits: with 8, sums overflow on processors older than VNNI.
_WEIGHTS = {"per_channel": True, "reduce_range": True, "weight_type": quantization.QuantType.QInt8}
_LEAST_CHANNELS = 8


def simplified(content: bytes) -> onnx.ModelProto:
    """With its constants worked out and its idle steps removed, in ONNX's standard operators."""
    return _optimized(content, GraphOptimizationLevel.ORT_ENABLE_BASIC)


def fused(graph: onnx.ModelProto) -> onnx.ModelProto:
    """With the runtime's own 8-bit operators in place, on channels that come last."""
    graph = _optimized(graph.SerializeToString(), GraphOptimizationLevel.ORT_ENABLE_ALL)
    graph.producer_name = FUSED_PRODUCER
    _take_shapes_in_8_bits(graph.graph)
    return graph


def _take_shapes_in_8_bits(graph: onnx.GraphProto) -> None:
    """The quantiser turns whole tensors back into floats where only their shape is asked for."""
    widened = {n.output[0]: n.input[0] for n in graph.node if n.op_type == "DequantizeLinear"}
    for node in graph.node:
        if node.op_type == "Shape":
            node.input[0] = widened.get(node.input[0], node.input[0])
    needed = _needed_for(graph, [output.name for output in graph.output])
    for node in [node for node in graph.node if not needed.intersection(node.output)]:
        graph.node.remove(node)


def _optimized(content: bytes, level: GraphOptimizationLevel) -> onnx.ModelProto:
    options = SessionOptions()
    options.graph_optimization_level, options.log_severity_level = level, ONLY_FATAL
    with tempfile.TemporaryDirectory() as scratch:
        options.optimized_model_filepath = str(Path(scratch, "graph.onnx"))
        providers = ["CPUExecutionProvider"]
        InferenceSession(content, options, providers, disabled_optimizers=_FOR_ONE_MACHINE)
        graph = onnx.load(options.optimized_model_filepath)
    # The runtime lists every set of operators that it knows, which older ones would refuse.
    used = {node.domain for node in graph.graph.node}
    for entry in [entry for entry in graph.opset_import if entry.domain not in used]:
        graph.opset_import.remove(entry)
    return graph


def quantized(graph: onnx.ModelProto, mixtures: Iterable[Floats]) -> onnx.ModelProto:
    """Convolutions get the ranges that the `mixtures` reach. Other layers measure theirs in use."""
    inputs = ({"mixture": mixture} for mixture in mixtures)
    before = logging.root.manager.disable
    # The library advises steps that `simplified` has taken.
    logging.disable(logging.WARNING)
    try:
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, "graph.onnx")
            onnx.save(graph, path)
            if nodes := _around_convolutions(graph.graph):
                quantization.quantize_static(
                    path,
                    path,
                    SimpleNamespace(get_next=lambda: next(inputs, None)),
                    op_types_to_quantize=sorted({node.op_type for node in nodes}),
                    nodes_to_quantize=[node.name for node in nodes],
                    activation_type=quantization.QuantType.QUInt8,
                    extra_options={"TensorQuantOverrides": _left_factors(nodes)},
                    **_WEIGHTS,
                )
            quantization.quantize_dynamic(path, path, ["LSTM", "MatMul"], **_WEIGHTS)
            return onnx.load(path)
    finally:
        logging.disable(before)


def _left_factors(nodes: Iterable[onnx.NodeProto]) -> dict[str, list[dict[str, Any]]]:
    """The runtime only multiplies in 8 bits if a weight on the left has no sign."""
    unsigned = {"quant_type": quantization.QuantType.QUInt8, "symmetric": False}
    return {node.input[0]: [dict(unsigned)] for node in nodes if node.op_type == "MatMul"}


def _around_convolutions(graph: onnx.GraphProto) -> list[onnx.NodeProto]:
    """The wide convolutions, and what lies between them, so that few values change their type."""
    stored = {tensor.name: tensor.dims for tensor in graph.initializer}
    makers = {output: node for node in graph.node for output in node.output}
    chosen: dict[str, onnx.NodeProto] = {}
    narrow: set[str] = set()
    for node in graph.node:
        kind, inputs = node.op_type, node.input
        if kind == "Conv" and min(stored.get(inputs[1], [0])[:2]) >= _LEAST_CHANNELS:
            maker = makers.get(inputs[0])
            if maker and maker.op_type == "Transpose":
                chosen[maker.name] = maker
                narrow.add(maker.input[0])
            narrow.add(inputs[0])
        elif not narrow.intersection(inputs) or not (
            (kind in _FOLLOWERS and inputs[0] in narrow)
            or (kind == "Add" and all(name in narrow or name in stored for name in inputs))
            or (kind == "MatMul" and inputs[0] in stored)
        ):
            continue
        chosen[node.name] = node
        narrow.update(node.output)
    return list(chosen.values())


def on_request(model: onnx.ModelProto, extra: str, usual: str, switch: str) -> onnx.ModelProto:
    """The output `extra` goes, and takes the place of `usual` when the input `switch` is given.

    ONNX Runtime works out all of a graph, whichever outputs are asked for, except for a branch.
    """
    changed = deepcopy(model)
    graph, without = changed.graph, f"{usual} without {switch}"
    for node in graph.node:
        for names in (node.input, node.output):
            names[:] = [without if name == usual else name for name in names]
    kept = [output for output in graph.output if output.name not in (extra, usual)]
    always = _needed_for(graph, [without, *(output.name for output in kept)])
    trunk = [node for node in graph.node if always.intersection(node.output)]
    branch = [node for node in graph.node if not always.intersection(node.output)]
    unchanged = helper.make_node("Identity", [without], [f"{usual} as it is"])
    choice = helper.make_node(
        "If",
        [f"has {switch}"],
        [usual],
        then_branch=helper.make_graph(branch, switch, [], [_floats(extra)]),
        else_branch=helper.make_graph([unchanged], without, [], [_floats(unchanged.output[0])]),
    )
    is_asked = helper.make_node("OptionalHasElement", [switch], choice.input)
    flag = helper.make_optional_type_proto(helper.make_tensor_type_proto(TensorProto.BOOL, []))
    inputs = [*graph.input, helper.make_value_info(switch, flag)]
    nodes, outputs = [*trunk, is_asked, choice], [_floats(usual), *kept]
    graph.CopyFrom(helper.make_graph(nodes, graph.name, inputs, outputs, graph.initializer))
    return changed


def _needed_for(graph: onnx.GraphProto, outputs: Iterable[str]) -> set[str]:
    needed = set(outputs)
    for node in reversed(graph.node):
        if needed.intersection(node.output):
            needed.update(filter(None, node.input))
    return needed


def _floats(name: str) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, TensorProto.FLOAT, None)
