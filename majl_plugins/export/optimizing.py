"""Making a graph quicker: 8-bit layers, and what ONNX Runtime would else redo at every start."""

import logging
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import onnx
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
    return graph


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


class _Excerpts(quantization.CalibrationDataReader):
    def __init__(self, mixtures: Iterable[Floats]) -> None:
        self._inputs = ({"mixture": mixture} for mixture in mixtures)

    def get_next(self) -> dict[str, Floats] | None:
        return next(self._inputs, None)


def quantized(graph: onnx.ModelProto, mixtures: Iterable[Floats]) -> onnx.ModelProto:
    """Convolutions get the ranges that the `mixtures` reach. Other layers measure theirs in use."""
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
                    _Excerpts(mixtures),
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
