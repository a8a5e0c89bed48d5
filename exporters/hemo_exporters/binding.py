"""Fits a spec to a model: settles tensors and layouts from its shapes, and by running it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

import numpy as np

from hemo_exporters.errors import ShapeError, gist
from hemo_exporters.matching import match
from hemo_exporters.shapes import Placement, describe, input_placements, output_placement
from hemo_exporters.source import Answer, Port, SourceModel
from hemo_exporters.spec import Slot, Spec
from hemo_exporters.timing import check_coverage
from hemo_registry import Interface
from hemo_registry.examples import example_feeds
from hemo_signals.arrays import FloatArray

_TRIAL_BATCH = 2
_MAX_TRIALS = 64


@dataclass(frozen=True)
class Link:
    """One tensor of the interface, tied to one of the model's."""

    slot: Slot[Any]
    source_name: str
    placement: Placement

    @property
    def name(self) -> str:
        return self.slot.tensor.name


@dataclass(frozen=True)
class Binding:
    interface: Interface
    inputs: list[Link]  # In the model's order.
    outputs: list[Link]
    fixed_batch: int | None  # The only batch size that the model takes, if it is so limited.

    def source_feeds(self, batch: int) -> list[FloatArray]:
        return _source_feeds(self.interface, self.inputs, batch)


def bind(source: SourceModel, spec: Spec) -> Binding:
    choices = _input_choices(source, spec)
    declared = next((port.shape[0] for port in source.ports if port.shape), None)
    failures: list[ShapeError] = []
    # A model that declares nothing may still have been written for one window at a time.
    for fixed_batch in (declared,) if declared else (None, 1):
        batch = fixed_batch or _TRIAL_BATCH
        found: list[tuple[Binding, Answer]] = []
        for inputs in islice(product(*choices), _MAX_TRIALS):
            if found and (_has_layouts(inputs) or _ranks(inputs) != _ranks(found[0][0].inputs)):
                continue
            try:
                answer = _trial(source, spec.interface, inputs, batch)
                outputs = _output_links(spec, answer, batch)
            except ShapeError as error:
                failures.append(error)
                continue
            interface = _settled(spec.interface, inputs, outputs)
            found.append((Binding(interface, list(inputs), outputs, fixed_batch), answer))
        if found:
            return _unambiguous(found)
    # That the model ran and gave the wrong thing says more than that it did not run.
    raise next((error for error in failures if error.reason == ShapeError.reason), failures[0])


def _has_layouts(inputs: Sequence[Link]) -> bool:
    return all(link.slot.has_layout or not link.slot.is_waveform for link in inputs)


def _ranks(inputs: Sequence[Link]) -> list[int]:
    return [len(link.placement.shape) for link in inputs]


def _input_choices(source: SourceModel, spec: Spec) -> list[list[Link]]:
    """Return, for each of the model's inputs, the ways in which it might be fed."""
    samples = spec.interface.window_samples
    required = sum(port.required for port in source.ports)
    slots = _spread(spec.inputs, required)
    if not required <= len(slots) <= len(source.ports):
        raise ShapeError(
            f"The model's inputs are {', '.join(port.name for port in source.ports) or 'none'}, "
            f"but the spec has {len(slots)}. Give an [[inputs]] table for each in a --spec file."
        )
    ports = {port.name: port for port in source.ports[: len(slots)]}
    names = match(
        slots,
        {name: describe(port.shape) if port.shape else "" for name, port in ports.items()},
        side="input",
        is_ordered=source.ports_are_ordered,
        names_are_labels=source.framework == "pytorch",
        fits=lambda slot, name: bool(input_placements(slot, samples, ports[name].shape)),
    )
    choices = []
    for name, port in ports.items():
        slot = slots[names.index(name)]
        placements = input_placements(slot, samples, port.shape)
        if not placements:
            raise _misfit(slot, port, spec.interface)
        choices.append([Link(slot, name, placement) for placement in placements])
    return choices


def _spread(slots: list[Slot[Any]], count: int) -> list[Slot[Any]]:
    """Deal a plain list of channels out over a model that takes several tensors."""
    if len(slots) != 1 or slots[0].has_name or count < 2:
        return slots
    singles = _singles(slots[0])
    if len(singles) == count:
        return singles
    signals = [index for index, single in enumerate(singles) if single.is_waveform]
    numbers = [index for index in range(len(singles)) if index not in signals]
    groups = [signals] if count == 2 else [[index] for index in signals]
    return [slots[0].part(group) for group in (*groups, numbers)] if numbers else slots


def _singles(slot: Slot[Any]) -> list[Slot[Any]]:
    return [slot.part([index]) for index in range(len(slot.tensor.channels))]


def _misfit(slot: Slot[Any], port: Port, interface: Interface) -> ShapeError:
    shape, samples = port.shape or (), interface.window_samples
    length = max((size for size in shape[1:] if size), default=0)
    what, fix = f"{len(slot.tensor.channels)} channel(s)", "List every channel that it takes"
    if slot.is_waveform:
        what += f" of {samples} samples ({interface.window_s:g} s at {interface.rate_hz:g} Hz)"
        if slot.has_layout:
            what += f", {slot.tensor.layout}"
        if length > 16 and samples not in shape:
            fix = f"At that rate its window is {length / interface.rate_hz:g} s: try that"
    return ShapeError(
        f"The model's input {port.name} has shape {describe(shape)}, but {slot} would be {what}. "
        f"{fix}."
    )


def _source_feeds(interface: Interface, inputs: Sequence[Link], batch: int) -> list[FloatArray]:
    feeds = example_feeds(_settled(interface, inputs, ()), batch)
    return [feeds[link.name].reshape(batch, *link.placement.shape) for link in inputs]


def _trial(source: SourceModel, interface: Interface, inputs: Sequence[Link], batch: int) -> Answer:
    feeds = _source_feeds(interface, inputs, batch)
    try:
        return source.run(feeds)
    except Exception as error:  # The author's own code may raise anything.
        shapes = " and ".join(describe(feed.shape) for feed in feeds)
        raise ShapeError(
            f"The model does not run on {shapes}, nor in any other layout allowed: {gist(error)}. "
            "Check the number of inputs, and that rate times window is the length it was built "
            "for.",
            reason="MODEL_DOES_NOT_RUN",
        ) from error


def _output_links(spec: Spec, answer: Answer, batch: int) -> list[Link]:
    samples = spec.interface.window_samples
    shapes = {name: tensor.shape for name, tensor in answer.tensors.items()}
    if batch == 1:  # Where it may have been squeezed away.
        shapes = {name: s if s[:1] == (1,) else (1, *s) for name, s in shapes.items()}

    def place(slot: Slot[Any], name: str) -> Placement | None:
        has_batch = shapes[name][:1] == (batch,)
        return output_placement(slot, samples, shapes[name][1:]) if has_batch else None

    def fits(slot: Slot[Any], name: str) -> bool:
        placement = place(slot, name)
        if placement is None:
            return False
        return not slot.is_waveform or placement.samples == samples or slot.covers is not None

    slots: list[Slot[Any]] = []
    for slot in spec.outputs:
        is_whole = slot.has_name or len(shapes) == 1 or any(place(slot, name) for name in shapes)
        slots += [slot] if is_whole else _singles(slot)
    names = match(
        slots,
        {name: describe(s) if s[:1] == (batch,) else str(s) for name, s in shapes.items()},
        side="output",
        is_ordered=answer.is_ordered,
        names_are_labels=all(name.startswith("output_") for name in shapes),
        fits=fits,
    )
    links = []
    for slot, name in zip(slots, names, strict=True):
        placement = place(slot, name)
        if placement is None:
            kind = "waveform(s)" if slot.is_waveform else "number(s)"
            raise ShapeError(
                f"For a batch of {batch} the model's output {name} has shape {shapes[name]}, which "
                f"does not hold {len(slot.tensor.channels)} {kind} a window ({slot}). List all "
                "that it gives, in order: ABP for a waveform, ABP.systolic for a number."
            )
        if slot.is_waveform and placement.samples != samples:
            check_coverage(name, placement.samples, slot.covers, spec.interface)
        links.append(Link(slot, name, placement))
    return links


def _settled(interface: Interface, inputs: Sequence[Link], outputs: Sequence[Link]) -> Interface:
    update = {
        side: tuple(
            link.slot.tensor.model_copy(update={"layout": link.placement.layout}) for link in links
        )
        for side, links in (("inputs", inputs), ("outputs", outputs))
        if links
    }
    return interface.model_copy(update=update)


def _unambiguous(found: list[tuple[Binding, Answer]]) -> Binding:
    """A model that takes either layout and answers differently must be told which it learnt."""

    def served(binding: Binding, answer: Answer) -> FloatArray:
        parts = []
        for link in binding.outputs:
            rows = answer.tensors[link.source_name].reshape(-1, *link.placement.shape)
            is_last = link.slot.is_waveform and link.placement.layout == "channels-last"
            if is_last:
                rows = rows.reshape(len(rows), link.placement.samples, -1).transpose(0, 2, 1)
            parts.append(rows.ravel())
        return np.concatenate(parts)

    first = served(*found[0])
    for binding, answer in found[1:]:
        other = served(binding, answer)
        if first.shape != other.shape or not np.allclose(first, other, 1e-3, 1e-4, equal_nan=True):
            raise ShapeError(
                "The model runs with its channels first and with them last, and answers "
                "differently. Say which it was trained with: --layout channels-first or "
                "channels-last, or layout in the spec.",
                reason="AMBIGUOUS_LAYOUT",
            )
    return found[0][0]
