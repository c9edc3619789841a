"""Keeping what ONNX Runtime makes of a graph, so that it need not do so at every start."""

import tempfile
from pathlib import Path

import onnx
from onnxruntime import GraphOptimizationLevel, InferenceSession, SessionOptions

from majl_plugins.io.onnx_file import FUSED_PRODUCER, ONLY_FATAL

# These lay float32 convolutions out for the processor at hand.
_FOR_ONE_MACHINE = {"NchwcTransformer"}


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
