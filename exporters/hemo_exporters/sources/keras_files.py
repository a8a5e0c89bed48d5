"""Loading Keras's files: .keras and .h5, of Keras 3 or 2, whole models or weights alone."""

import json
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import keras

from hemo_exporters.errors import ExportError, RunsCodeError, UnreadableModelError, gist
from hemo_exporters.sources.keras2_graph import build_model
from hemo_exporters.sources.keras2_weights import load_weights_by_name
from hemo_exporters.user_code import Code


def load_keras(path: Path, code: Code, *, is_hdf5: bool) -> Any:
    """Losses, metrics and the optimiser are never loaded, so custom ones need not be at hand."""
    config, version, suffix = _read_hdf5(path) if is_hdf5 else _read_archive(path)
    with _named(path, suffix) as named:
        if code.model_class:
            return _with_weights(code.build(), named, f"{path} does not fit {code.model_class}")
        if config is None:
            raise UnreadableModelError(
                f"{path} holds weights but not their network. Name the function that builds it, "
                "as in --class models:build_unet.",
                reason="MODEL_CLASS_NEEDED",
            )
        if not code.run_code and (layer := next(_lambdas(config), None)):
            raise RunsCodeError(
                f"{path} has a Lambda layer, {layer}",
                "name the function that builds the network with --class, which reads only the "
                "file's weights",
            )
        with keras.saving.custom_object_scope(code.objects()):
            if not version.startswith("2"):
                return _load(path, named, code)
            model = build_model(config)
        if not is_hdf5:
            return _with_weights(model, named, f"Cannot read the weights in {path}")
        load_weights_by_name(model, path)
        return model


def _load(path: Path, named: Path, code: Code) -> Any:
    try:
        return keras.saving.load_model(named, compile=False, safe_mode=not code.run_code)
    except (TypeError, ValueError, NameError, NotImplementedError) as error:
        root: BaseException = error
        while root.__context__ is not None:  # Keras wraps the cause in each enclosing config.
            root = root.__context__
        raise UnreadableModelError(
            f"Keras cannot load {path}: {gist(root)}. Name the module that defines its own layers "
            "with --custom-objects, or the function that builds the network with --class."
        ) from error


def _with_weights(model: Any, path: Path, misfit: str) -> Any:
    if not (isinstance(model, keras.Model) and model.built):
        raise ExportError(
            f"{misfit}, which must give a keras.Model that has been built. Name a function that "
            "makes the model and calls it once.",
            reason="INVALID_MODEL_CLASS",
        )
    try:
        model.load_weights(path)
    except ValueError as error:
        raise ExportError(
            f"{misfit}: {gist(error)}. Name the function that builds the network with --class, "
            "and give the arguments that it was trained with by --arg NAME=VALUE.",
            reason="WEIGHTS_DO_NOT_FIT",
        ) from error
    return model


def _read_hdf5(path: Path) -> tuple[Any, str, str]:
    """Return the network's config if there is one, the Keras version, and the proper suffix."""
    with h5py.File(path) as file:
        config, version = file.attrs.get("model_config"), file.attrs.get("keras_version", "")
        suffix = ".h5" if config is not None or "layer_names" in file.attrs else ".weights.h5"
    version = version.decode() if isinstance(version, bytes) else version
    return None if config is None else json.loads(config), version, suffix


def _read_archive(path: Path) -> tuple[Any, str, str]:
    with zipfile.ZipFile(path) as archive:
        version = json.loads(archive.read("metadata.json"))["keras_version"]
        return json.loads(archive.read("config.json")), version, ".keras"


@contextmanager
def _named(path: Path, suffix: str) -> Iterator[Path]:
    """Keras goes by a file's name, which need not tell the truth."""
    with tempfile.TemporaryDirectory() as folder:
        yield shutil.copyfile(path, Path(folder, f"model{suffix}"))


def _lambdas(config: Any) -> Iterator[str]:
    if isinstance(config, dict):
        if config.get("class_name") in ("Lambda", "__lambda__"):
            yield config["config"].get("name", "unnamed")
        config = list(config.values())
    for part in config if isinstance(config, list) else ():
        yield from _lambdas(part)
