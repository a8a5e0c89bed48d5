"""From a model in its own framework to a checked draft."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from hemo_exporters.adapter import adapt
from hemo_exporters.binding import Binding, bind
from hemo_exporters.checks import check_answers, check_no_paths, expected_answers
from hemo_exporters.errors import ExportError, gist
from hemo_exporters.source import Converter, SourceModel
from hemo_exporters.spec import Spec
from hemo_registry import Draft
from hemo_registry.manifest import Source

_CHATTY_LOGGERS = ("absl", "onnx_ir", "onnxscript", "tensorflow", "tf2onnx", "torch.onnx")


def make_draft(source: SourceModel, spec: Spec) -> Draft:
    binding = bind(source, spec)
    onnx, difference = _first_that_passes(source, binding)
    check_no_paths(onnx, "The ONNX file")
    weights_file, weights = source.weights() or (None, b"")
    return Draft(
        onnx=onnx,
        interface=binding.interface,
        source=Source(
            framework=source.framework,
            framework_version=source.framework_version,
            weights_file=weights_file,
            max_difference=difference,
            tensors={link.name: link.source_name for link in (*binding.inputs, *binding.outputs)},
        ),
        weights=weights,
    )


@contextmanager
def quietly() -> Iterator[None]:
    """The converters warn at length of things that the checks then settle."""
    levels = {logger: logger.level for logger in map(logging.getLogger, _CHATTY_LOGGERS)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for logger in levels:
            logger.setLevel(logging.CRITICAL)
        try:
            yield
        finally:
            for logger, level in levels.items():
                logger.setLevel(level)


def _first_that_passes(source: SourceModel, binding: Binding) -> tuple[bytes, float]:
    """Try each converter with a free batch size, then for one window at a time."""
    expected = expected_answers(source, binding)
    failures = []
    for converter in source.converters():
        for fixed_batch in (binding.fixed_batch,) if binding.fixed_batch else (None, 1):
            try:
                onnx = _convert(converter, binding, fixed_batch)
                return onnx, check_answers(onnx, binding, expected)
            except ExportError as error:
                failures.append(error)
    raise failures[0]


def _convert(converter: Converter, binding: Binding, fixed_batch: int | None) -> bytes:
    feeds = binding.source_feeds(fixed_batch or 2)  # Traced on 1, a batch size stays 1.
    names = [link.source_name for link in binding.outputs]
    try:
        model = converter(feeds, names, fixed_batch is None)
        return adapt(model, binding, fixed_batch).SerializeToString()
    except ExportError:
        raise
    except Exception as error:  # The converters raise whatever they meet.
        raise ExportError(
            f"The model does not convert to ONNX: {gist(error)}. Replace the operation named, or "
            "move it out of the model: the spec can filter, normalise and scale.",
            reason="CONVERSION_FAILED",
        ) from error
