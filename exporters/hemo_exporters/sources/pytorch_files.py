"""Loading PyTorch's files, with no pickle run unless the user allows it."""

import argparse
import io
import json
import os
import pickle
import re
import sys
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch

from hemo_exporters.errors import ExportError, RunsCodeError, UnreadableModelError
from hemo_exporters.user_code import Code, importing_from

# Plain data that checkpoints often hold beside the weights: the best loss, the run's settings.
_HARMLESS: list[Any] = [
    argparse.Namespace,
    np.dtype,
    np.ndarray,
    *(type(np.dtype(code)) for code in "?bhilqBefd"),
    *(
        (function, f"numpy.{core}.multiarray.{function.__name__}")
        for function in (np.float64(0).__reduce__()[0], np.zeros(0).__reduce__()[0])
        for core in ("core", "_core")
        if callable(function)
    ),
]
_USUAL_KEYS = ("state_dict", "model_state_dict", "model")


def load_pytorch(path: Path, kind: str, code: Code) -> Any:
    if kind == "torchscript":
        return torch.jit.load(path, map_location="cpu")
    if kind == "pt2":
        return _load_program(path, code)
    content = safetensors.torch.load_file(path) if kind == "safetensors" else _unpickle(path, code)
    if isinstance(content, Mapping) and isinstance(content.get("model"), torch.nn.Module):
        content = content["model"]
    if isinstance(content, torch.nn.Module):
        return content
    states = dict(_state_dicts(content, ""))
    if not states:
        raise UnreadableModelError(
            f"{path} holds no PyTorch weights. Save them with torch.save(model.state_dict(), ...)."
        )
    if not code.model_class:
        raise UnreadableModelError(
            f"{path} holds weights but not their network. Name the class that builds it, as in "
            "--class my_module:MyNet.",
            reason="MODEL_CLASS_NEEDED",
        )
    model = code.build()
    if not isinstance(model, torch.nn.Module):
        raise ExportError(
            f"{code.model_class} gives a {type(model).__name__}. Name a torch.nn.Module.",
            reason="INVALID_MODEL_CLASS",
        )
    _load_state(model, states, f"{path} does not fit {code.model_class}")
    return model


def _unpickle(path: Path, code: Code) -> Any:
    if code.run_code:
        with importing_from(Path.cwd()), _in_main(code.objects()):
            try:
                return torch.load(path, map_location="cpu", weights_only=False)
            except (AttributeError, ImportError) as error:
                raise UnreadableModelError(
                    f"{path} needs code that cannot be found here: {error}. Run from the folder "
                    "that holds its module, or name the script that defined it with "
                    "--custom-objects."
                ) from error
    try:
        return _read_tensors(path)
    except pickle.UnpicklingError as error:
        found = re.search(r"GLOBAL (\S+)", str(error))
        raise RunsCodeError(
            f"{path} holds pickled objects" + (f" such as {found[1]}" if found else ""),
            "save model.state_dict() alone, and name its class with --class",
        ) from None


@contextmanager
def _in_main(objects: Mapping[str, Any]) -> Iterator[None]:
    """A training script's classes are pickled as members of `__main__`, which is now ours."""
    members = vars(sys.modules["__main__"])
    lent = objects.keys() - members.keys()
    members.update({name: objects[name] for name in lent})
    try:
        yield
    finally:
        for name in lent:
            del members[name]


def _read_tensors(file: Path | io.BytesIO) -> Any:
    """Read tensors and plain data. Anything else in the pickle is refused, not run."""
    with torch.serialization.safe_globals(_HARMLESS):
        return torch.load(file, map_location="cpu", weights_only=True)


def _load_program(path: Path, code: Code) -> Any:
    if not code.run_code and (part := _part_that_runs_code(path)):
        raise RunsCodeError(
            f"{path} holds pickled objects or compiled code in {part}",
            "save model.state_dict() alone, and name its class with --class",
        )
    with path.open("rb") as file:
        program = torch.export.load(file)
    program._guards_code = []  # Python source that checks the inputs' shapes, as the export does.
    return program


def _part_that_runs_code(path: Path) -> str | None:
    """torch.export.load unpickles whatever it meets, so look before it does."""
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            data = archive.read(name)
            if name.endswith("_config.json"):
                if any(_is_pickled(entry) for entry in json.loads(data)["config"].values()):
                    return name
            elif "/aotinductor/" in name:
                return name
            elif name.endswith(".pt") and data:
                try:
                    _read_tensors(io.BytesIO(data))
                except pickle.UnpicklingError:
                    return name
    return None


def _is_pickled(entry: Mapping[str, Any]) -> bool:
    return bool(entry["use_pickle"]) or not entry["path_name"].startswith(("weight_", "tensor_"))


def _state_dicts(content: Any, key: str) -> Iterator[tuple[str, dict[str, torch.Tensor]]]:
    """Find the mappings of names to tensors, however deep a checkpoint keeps them."""
    if not isinstance(content, Mapping):
        return
    tensors = {
        name: value
        for name, value in content.items()
        if isinstance(name, str) and isinstance(value, torch.Tensor)
    }
    if tensors:
        yield key, tensors
    for name, value in content.items():
        yield from _state_dicts(value, f"{key}.{name}" if key else str(name))


def _load_state(
    model: torch.nn.Module, states: dict[str, dict[str, torch.Tensor]], misfit: str
) -> None:
    wanted = model.state_dict()
    renamed = {key: _without_prefix(state, wanted) for key, state in states.items()}
    faults = {key: _faults(state, wanted) for key, state in renamed.items()}
    fitting = [key for key in states if not faults[key]]
    if not fitting:
        nearest = max(
            states, key=lambda key: (len(wanted.keys() & renamed[key]), key in _USUAL_KEYS)
        )
        first, rest = faults[nearest][:3], len(faults[nearest]) - 3
        raise ExportError(
            f"{misfit}: {'; '.join(first)}{f'; and {rest} more' if rest > 0 else ''}. Check the "
            "class, and give the arguments that it was trained with by --arg NAME=VALUE.",
            reason="WEIGHTS_DO_NOT_FIT",
        )
    chosen = [key for key in fitting if key in _USUAL_KEYS] or fitting
    if len(chosen) > 1:
        raise ExportError(
            f"The checkpoint holds several sets of weights that fit: {', '.join(chosen)}. Save "
            "the one that you want in a file of its own.",
            reason="WEIGHTS_DO_NOT_FIT",
        )
    model.load_state_dict(renamed[chosen[0]], strict=False)


def _without_prefix(
    state: dict[str, torch.Tensor], wanted: Mapping[str, Any]
) -> dict[str, torch.Tensor]:
    """Undo the `module.`, `_orig_mod.` or `model.` that a wrapper puts before every name."""
    prefix = os.path.commonprefix(list(state))  # noqa: RUF071 (these are not paths)
    cuts = [0, *(dot.end() for dot in re.finditer(r"\.", prefix))]
    cut = max(cuts, key=lambda cut: sum(name[cut:] in wanted for name in state))
    return {name[cut:]: tensor for name, tensor in state.items()}


def _faults(state: Mapping[str, torch.Tensor], wanted: Mapping[str, Any]) -> list[str]:
    # A tied weight may be saved under one of its names, and old files count no batches.
    def place(name: str) -> object:
        is_lazy = torch.nn.parameter.is_lazy(wanted[name])
        return name if is_lazy or not hasattr(wanted[name], "data_ptr") else wanted[name].data_ptr()

    loaded = {place(name) for name in wanted if name in state}
    faults = [
        f"{name} is {tuple(tensor.shape)} in the file and {tuple(wanted[name].shape)} in the class"
        for name, tensor in state.items()
        if name in wanted
        and not torch.nn.parameter.is_lazy(wanted[name])
        and tensor.shape != wanted[name].shape
    ]
    faults += [
        f"the file lacks {name}"
        for name in wanted
        if place(name) not in loaded and not name.endswith("num_batches_tracked")
    ]
    return faults + [f"the class lacks {name}" for name in state if name not in wanted]
