"""`hemo export`: from a saved model to a checked version of the registry."""

import argparse
import ast
import itertools
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from hemo_cli.printing import print_json
from hemo_signals import InvalidInputError
from hemo_signals.recording import INPUT_SIGNALS, SITES

EXAMPLE = "hemo export net.keras --name my-abp --input PPG --output ABP --rate 125 --window 8"

_REQUIRED = ("input", "output", "rate", "window")
_OPTIONAL = (
    "filter",
    "normalise",
    "layout",
    "output_scale",
    "output_offset",
    "output_tensor",
    "covers",
)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        metavar="FILE",
        type=Path,
        help=".keras, .h5, a SavedModel folder, .pt2, TorchScript, .onnx, or weights with --class",
    )
    add("--name", help="the model's name in the registry")
    add("--registry", metavar="DIR", type=Path, help="default: $HEMO_REGISTRY, else in your home")
    add("--alias", help="serve it under this alias alone, such as candidate")
    add("--description", default="", metavar="TEXT", help="one line about the model")
    add("--card", metavar="FILE", type=Path, help="its model card, in Markdown")
    add("--priority", metavar="N", type=int, help="for requests that name no model; default 0")
    add("--json", action="store_true", help="print the manifest")

    add = parser.add_argument_group("what the model takes and gives").add_argument
    add("--spec", metavar="FILE", type=Path, help="a TOML file, in place of this group's flags")
    names: dict[str, Any] = {"metavar": "NAME", "nargs": "+", "action": "extend"}
    add("--input", **names, help="in the model's order: ECG, PPG, cuff_systolic, ...")
    add("--output", **names, help="in the model's order: ABP, CVP, PAP, ICP, ECG, ABP.mean, ...")
    add("--rate", metavar="HZ", type=float, help="the sample rate that it was trained at")
    add("--window", metavar="SECONDS", type=float, help="how much signal it sees at once")
    add("--filter", metavar=("LOW", "HIGH"), nargs=2, type=float, help="band in Hz; 0 is no edge")
    add("--normalise", choices=("min-max", "z-score", "median-iqr"), help="over each window")
    add("--layout", choices=("channels-first", "channels-last"), help="if the shape does not tell")
    add("--output-scale", metavar="X", type=float, help="mmHg = output * scale + offset")
    add("--output-offset", metavar="MMHG", type=float, help="see --output-scale")
    add("--output-tensor", metavar="NAME", help="which of the model's outputs to serve")
    add(
        "--covers",
        choices=("whole", "start", "centre", "end"),
        help="the part of the window that an output of another length spans",
    )

    add = parser.add_argument_group("your own code").add_argument
    add(
        "--class", dest="model_class", default="", metavar="MODULE:CLASS", help="builds the network"
    )
    add("--arg", default=[], action="append", metavar="NAME=VALUE", help="an argument of --class")
    add("--custom-objects", default="", metavar="MODULE", help="defines the file's own layers")
    add("--run-code", action="store_true", help="allow pickles and Lambda layers, which run code")


def run(arguments: argparse.Namespace) -> None:
    from hemo_exporters import export
    from hemo_exporters.summary import summarise
    from hemo_exporters.text import read_text

    with redirect_stdout(sys.stderr):  # What the model's own code prints would spoil --json.
        version = export(
            arguments.file,
            _spec(arguments),
            name=arguments.name or "",
            registry=arguments.registry,
            description=arguments.description,
            card=read_text(arguments.card) if arguments.card else "",
            priority=arguments.priority,
            alias=arguments.alias,
            model_class=arguments.model_class,
            arguments=dict(map(_argument, arguments.arg)),
            custom_objects=arguments.custom_objects,
            run_code=arguments.run_code,
        )
    if arguments.json:
        print_json(version.manifest.model_dump(mode="json"))
    else:
        print("\n".join(summarise(version)))


def _spec(arguments: argparse.Namespace) -> Path | dict[str, Any]:
    given = [flag for flag in _REQUIRED + _OPTIONAL if getattr(arguments, flag) is not None]
    if arguments.spec and given:
        flag = given[0].replace("_", "-")
        raise _misuse(f"--spec takes the place of --{flag}. Put that setting in the spec.")
    if arguments.spec:
        return arguments.spec
    if missing := [f"--{flag}" for flag in _REQUIRED if flag not in given]:
        raise _misuse(f"Give {', '.join(missing)}, or a --spec file. For example: {EXAMPLE}")
    return {
        "rate_hz": arguments.rate,
        "window_s": arguments.window,
        "inputs": [_input_table(arguments)],
        "outputs": _output_tables(arguments),
    }


def _input_table(arguments: argparse.Namespace) -> dict[str, Any]:
    low_hz, high_hz = arguments.filter or (None, None)
    band = _present(low_hz=low_hz or None, high_hz=high_hz or None)
    preparation = _present(filter=band or None, normalise=arguments.normalise)
    channels = [
        {"source": name, **(preparation if name in INPUT_SIGNALS else {})}
        for name in _names(arguments.input)
    ]
    return _present(channels=channels, layout=arguments.layout)


def _output_tables(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    from hemo_exporters.spec import is_waveform_name

    scaling = _present(scale=arguments.output_scale, offset=arguments.output_offset)
    return [
        _present(
            name=arguments.output_tensor,
            covers=arguments.covers,
            channels=[{"name": name, **(scaling if name != "ECG" else {})} for name in names],
        )
        for _, names in itertools.groupby(_names(arguments.output), is_waveform_name)
    ]


def _names(words: list[str]) -> list[str]:
    """Split at commas, and take a signal or a site in any case."""
    names = []
    for name in " ".join(words).replace(",", " ").split():
        head = name.partition(".")[0].upper()
        names.append(head + name[len(head) :].lower() if head in INPUT_SIGNALS + SITES else name)
    return names


def _argument(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise _misuse(f"--arg {text} has no value. Write NAME=VALUE, such as width=16.")
    try:
        return name, ast.literal_eval({"true": "True", "false": "False"}.get(value, value))
    except (SyntaxError, ValueError):
        return name, value


def _present(**values: Any) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


def _misuse(message: str) -> InvalidInputError:
    return InvalidInputError(message, reason="INVALID_SPEC")
