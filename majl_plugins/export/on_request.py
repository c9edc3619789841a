"""Making a part of a graph run only when it is asked for."""

from collections.abc import Iterable

import onnx
from onnx import TensorProto, helper


def on_request(model: onnx.ModelProto, extra: str, usual: str, switch: str) -> onnx.ModelProto:
    """The output `extra` goes, and takes the place of `usual` when the input `switch` is given.

    ONNX Runtime works out all of a graph, whichever outputs are asked for, except for a branch.
    """
    changed = onnx.ModelProto()
    changed.CopyFrom(model)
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
