"""Converting a TensorFlow computation with tf2onnx."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import onnx
import tensorflow as tf
import tf2onnx

from hemo_exporters.errors import ExportError
from hemo_exporters.graphs import nodes, set_inputs
from hemo_exporters.source import OPSET
from hemo_signals.arrays import FloatArray


def convert_function(
    call: Callable[[Sequence[Any]], Mapping[str, Any]],
    feeds: Sequence[FloatArray],
    outputs: Sequence[str],
    free_batch: bool,
) -> onnx.ModelProto:
    """Convert `call`, which takes float32 tensors and returns tensors by name."""
    signature = [
        tf.TensorSpec((None if free_batch else len(feed), *feed.shape[1:]), name=f"input_{index}")
        for index, feed in enumerate(feeds)
    ]

    def selection(*inputs: Any) -> list[Any]:
        tensors = call(inputs)
        return [tensors[name] for name in outputs]  # A list keeps its order; a dict is sorted.

    function = tf.function(selection, autograph=False)
    with _inlining():
        graph = function.get_concrete_function(*signature).graph
        model, _ = tf2onnx.convert.from_function(
            function, signature, opset=OPSET, custom_op_handlers={"Erfc": (_erfc, [])}
        )
    # tf2onnx takes a constant from outside the function, such as a Normalization's mean, for an
    # input.
    inputs = {value.name for value in model.graph.input}
    for value, placeholder in graph.captures:
        for name in inputs.intersection((placeholder.name, placeholder.op.name)):
            model.graph.initializer.append(onnx.numpy_helper.from_array(np.asarray(value), name))
    set_inputs(model.graph, [spec.name for spec in signature])
    for node in nodes(model):
        if not node.domain and not onnx.defs.has(node.op_type):
            raise ExportError(
                f"The layer {node.name} uses TensorFlow's {node.op_type}, which has no ONNX form. "
                "Replace it, or move it out of the model: the spec can filter, normalise and "
                "scale.",
                reason="CONVERSION_FAILED",
            )
    return model


@contextmanager
def _inlining() -> Iterator[None]:
    """Keras hides grouped and channels-first convolutions in compiled functions of their own."""
    before = tf.config.functions_run_eagerly()
    tf.config.run_functions_eagerly(True)
    try:
        yield
    finally:
        tf.config.run_functions_eagerly(before)


def _erfc(graph: Any, node: Any, *_: Any) -> None:
    """tf2onnx lacks the complementary error function, of which an exact GELU is made."""
    dtype = tf2onnx.utils.map_onnx_to_numpy_type(graph.get_dtype(node.input[0]))
    one = graph.make_const(tf2onnx.utils.make_name("one"), np.ones((), dtype))
    erf = graph.make_node("Erf", [node.input[0]])
    node.type = "Sub"
    graph.replace_inputs(node, [one.output[0], erf.output[0]])
