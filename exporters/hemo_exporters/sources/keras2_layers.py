"""The Keras 3 layer that computes what a Keras 2 layer did."""

import base64
import inspect
import json
import marshal
import types
from collections.abc import Callable
from functools import reduce
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from hemo_exporters.errors import UnreadableModelError

# They matter in training alone, where they may name code that is not at hand.
_TRAINING_SUFFIXES = ("_initializer", "_regularizer", "_constraint")
_OBSOLETE = ("batch_input_shape", "dtype", "implementation", "seed")
# Keras 3 drops or refuses these on some layers. With these values, leaving them out is safe.
_NEUTRAL = {"time_major": False, "groups": 1, "renorm": False, "output_padding": None}
# Only pure arithmetic may be named by a file.
_OPERATION_GROUPS = ("__operators__.", "math.", "nn.", "linalg.", "signal.")
_OPERATIONS = frozenset(
    "broadcast_to cast clip_by_value concat convert_to_tensor einsum expand_dims gather identity "  # noqa: SIM905
    "norm ones_like pad repeat reshape reverse roll shape slice split squeeze stack tile transpose "
    "unstack where zeros_like".split()
)


def keras2_hard_sigmoid(x: Any) -> Any:
    """Keras 3 changed the slope from 0.2 to 1/6. Old LSTMs use this for their gates."""
    return keras.ops.clip(0.2 * x + 0.5, 0.0, 1.0)


keras.saving.register_keras_serializable("hemoserve")(keras2_hard_sigmoid)


@keras.saving.register_keras_serializable("hemoserve")
class TensorFlowOperation(keras.layers.Layer):
    """What Keras 2 made of `x + y`, `x[:, 1:]` or `tf.concat(...)` between layers."""

    def __init__(self, function: str, **options: Any) -> None:
        super().__init__(**options, autocast=False)
        self.function = function
        bare = function.removeprefix("compat.v1.")
        if "._" in bare or not (bare in _OPERATIONS or bare.startswith(_OPERATION_GROUPS)):
            raise ValueError(f"tf.{function} is not a known operation")

    def apply(self, first: Any, **keywords: Any) -> Any:
        """Keras refuses an argument that mixes tensors and numbers, so they travel apart."""
        tensors: list[Any] = []

        def set_aside(value: Any) -> dict[str, int | None]:
            if value is ...:
                return {"tensor": None}
            tensors.append(value)
            return {"tensor": len(tensors) - 1}

        arguments = json.dumps([first, keywords], default=set_aside)
        return self(tensors, arguments=arguments)

    def call(self, tensors: list[Any], arguments: str) -> Any:
        def put_back(value: dict[str, Any]) -> Any:
            if value.keys() != {"tensor"}:
                return value
            return ... if value["tensor"] is None else tensors[value["tensor"]]

        first, keywords = json.loads(arguments, object_hook=put_back)
        if "slice_spec" in keywords:
            return first[_index(keywords["slice_spec"])]
        function: Any = reduce(getattr, self.function.split("."), tf)
        return function(first, **keywords)

    def get_config(self) -> dict[str, Any]:
        return {"name": self.name, "function": self.function}


def build_layer(
    kind: str, saved: dict[str, Any], build_inner: Callable[[dict[str, Any]], Any]
) -> Any:
    """`build_inner` makes the layers that a wrapper holds."""
    config = {key: plain(value) for key, value in saved.items()}
    name = config.get("name", "").replace("/", "_")
    if name:  # A custom layer's config holds only what its constructor was given.
        config["name"] = name
    if kind in ("TFOpLambda", "SlicingOpLambda"):
        return TensorFlowOperation(config["function"], name=name)
    if kind == "Lambda":
        return keras.layers.Lambda(_function(config), arguments=config.get("arguments"), name=name)
    if custom := keras.saving.get_registered_object(kind):
        return custom.from_config({key: config[key] for key in config if key not in _OBSOLETE[:2]})
    layer_class = getattr(keras.layers, kind.removeprefix("CuDNN"), None)
    if layer_class is None:
        raise UnreadableModelError(
            f"The layer {name or 'with no name'} is a {kind}, which Keras does not have. Name the "
            "module that defines it with --custom-objects, or the function that builds the network "
            "with --class, or save the model from Keras 2 as a SavedModel."
        )
    config = _upgraded(kind, config, inspect.signature(layer_class.__init__).parameters)
    for key in {"layer", "backward_layer", "cell"}.intersection(config):
        config[key] = build_inner(config[key])
    if "cells" in config:
        config["cells"] = [build_inner(cell) for cell in config["cells"]]
    return layer_class(**config)


def plain(value: Any) -> Any:
    """Undo the wrappers in which Keras 2 wrote tuples and the ellipsis."""
    match value:
        case {"class_name": "__tuple__" | "TensorShape", "items": items}:
            return tuple(plain(item) for item in items)
        case {"class_name": "__ellipsis__"}:
            return ...
        case list():
            return [plain(item) for item in value]
    return value


def _upgraded(kind: str, saved: dict[str, Any], parameters: Any) -> dict[str, Any]:
    config = {
        key: value
        for key, value in saved.items()
        if not (key.endswith(_TRAINING_SUFFIXES) or key in _OBSOLETE)
        and not (key in _NEUTRAL and value == _NEUTRAL[key])
    }
    for key in {"activation", "recurrent_activation"}.intersection(config):
        config[key] = _activation(config[key])
    if isinstance(config.get("axis"), list) and len(config["axis"]) == 1:
        config["axis"] = config["axis"][0]
    if "recurrent_dropout" in config:  # Idle outside training, but converts to a slow loop.
        config["recurrent_dropout"] = 0.0
    if kind in ("GRU", "GRUCell"):
        config.setdefault("reset_after", False)  # As it was before the setting existed.
    if kind == "LeakyReLU":
        config["negative_slope"] = _number(config.pop("alpha"))
    if kind == "ReLU":
        config |= {key: _number(config.get(key)) for key in {"max_value", "threshold"} & {*config}}
    if kind == "MultiHeadAttention" or kind.startswith("SpatialDropout"):
        config = {key: config[key] for key in config if key in parameters or key == "name"}
    if "causal" in config and not config["causal"]:
        del config["causal"]
    return config


def _number(value: Any) -> Any:
    return value["value"] if isinstance(value, dict) else value  # As old versions wrote arrays.


def _activation(saved: Any) -> Any:
    if isinstance(saved, dict) and isinstance(saved["config"], dict):  # A layer, as LeakyReLU.
        return build_layer(saved["class_name"], saved["config"], lambda _: None)
    name = saved["config"] if isinstance(saved, dict) else saved
    if name == "hard_sigmoid":
        return keras2_hard_sigmoid
    return name and (keras.saving.get_registered_object(name) or keras.activations.get(name))


def _index(spec: Any) -> Any:
    if isinstance(spec, list | tuple):
        return tuple(_index(part) for part in spec)
    return slice(spec["start"], spec["stop"], spec["step"]) if isinstance(spec, dict) else spec


def _function(config: dict[str, Any]) -> Any:
    """Revive a Lambda's function, with the names that such functions usually rely on."""
    if isinstance(config["function"], str):
        return _activation(config["function"])
    encoded, defaults, closure = config["function"]
    try:
        code = marshal.loads(base64.b64decode(encoded))
    except (EOFError, TypeError, ValueError):
        raise ValueError("its function was saved by another version of Python") from None
    names = {"tf": tf, "K": tf.keras.backend, "backend": tf.keras.backend, "keras": keras, "np": np}
    cells = tuple(types.CellType(value) for value in closure or ())
    return types.FunctionType(code, names, None, tuple(defaults or ()), cells)
