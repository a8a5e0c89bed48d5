"""TensorFlow SavedModels, as Keras 2's `save` and Keras 3's `export` write them."""

import io
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import tensorflow as tf
from tensorflow.core.protobuf import saved_model_pb2

from hemo_exporters.errors import RunsCodeError, UnreadableModelError
from hemo_exporters.source import Answer, Converter, Port
from hemo_exporters.sources.tensorflow_graph import convert_function
from hemo_exporters.user_code import Code
from hemo_signals.arrays import FloatArray

_REACHES_OUTSIDE = re.compile(r"PyFunc|ReadFile|WriteFile|MatchingFiles|PrintV2|Dataset")


class SavedModelSource:
    framework = "tensorflow"
    framework_version = tf.__version__

    def __init__(self, folder: Path, code: Code) -> None:
        if not code.run_code:
            _refuse_code(folder)
        self._folder = folder
        self._loaded = tf.saved_model.load(str(folder))  # It owns the variables.
        signatures = dict(self._loaded.signatures)
        if "serving_default" not in signatures and len(signatures) != 1:
            raise UnreadableModelError(
                f"{folder} has no serving_default signature. Save it again with model.export(...)."
            )
        self._function = signatures.get("serving_default") or next(iter(signatures.values()))
        self._specs = dict(sorted(self._function.structured_input_signature[1].items()))
        self.ports = [
            Port(name, None if spec.shape.rank is None else tuple(spec.shape))
            for name, spec in self._specs.items()
        ]
        self.ports_are_ordered = False  # A signature keeps names alone.

    def run(self, feeds: Sequence[FloatArray]) -> Answer:
        tensors = dict(sorted(self._call([tf.constant(feed) for feed in feeds]).items()))
        is_ordered = all(re.fullmatch(r"output_\d", name) for name in tensors)
        return Answer({name: np.asarray(tensor) for name, tensor in tensors.items()}, is_ordered)

    def converters(self) -> Sequence[Converter]:
        return (self._convert,)

    def weights(self) -> tuple[str, bytes]:
        data = io.BytesIO()
        with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
            for path in sorted((*self._folder.glob("*.pb"), *self._folder.glob("variables/*"))):
                archive.write(path, path.relative_to(self._folder))
        return "saved_model.zip", data.getvalue()

    def _convert(
        self, feeds: Sequence[FloatArray], outputs: Sequence[str], free_batch: bool
    ) -> onnx.ModelProto:
        return convert_function(self._call, feeds, outputs, free_batch)

    def _call(self, inputs: Sequence[Any]) -> dict[str, Any]:
        pairs = zip(self._specs.items(), inputs, strict=True)
        return self._function(**{name: tf.cast(feed, spec.dtype) for (name, spec), feed in pairs})


def _refuse_code(folder: Path) -> None:
    saved = saved_model_pb2.SavedModel.FromString((folder / "saved_model.pb").read_bytes())
    for graph in (each.graph_def for each in saved.meta_graphs):
        inner = (node for function in graph.library.function for node in function.node_def)
        for node in (*graph.node, *inner):
            if _REACHES_OUTSIDE.search(node.op):
                raise RunsCodeError(
                    f"{folder} uses {node.op}, which reaches outside the model",
                    f"remove {node.name} from it",
                )
