"""Which of a model's tensors each of the spec's is."""

from collections.abc import Callable, Sequence
from typing import Any

from hemo_exporters.errors import ShapeError
from hemo_exporters.spec import Slot, respelt


def match(
    slots: Sequence[Slot[Any]],
    shapes: dict[str, str],
    *,
    side: str,
    is_ordered: bool,
    names_are_labels: bool,
    fits: Callable[[Slot[Any], str], bool],
) -> list[str]:
    """Return, for each slot, the name of the model's tensor: by name, else shape, else order.

    `shapes` describes the model's tensors by name. Where `names_are_labels` the model's tensors
    have no names that an author would know, so the spec may call them anything.
    """
    listing = ", ".join(f"{name} {shape}".strip() for name, shape in shapes.items())
    chosen: dict[int, str] = {}
    for index, slot in enumerate(slots):
        if slot.has_name and slot.tensor.name in shapes:
            chosen[index] = slot.tensor.name
        elif slot.has_name and not names_are_labels and len(shapes) > 1:
            raise ShapeError(
                f"The model has no {side} named {slot.tensor.name}. Name one of: {listing}."
            )
    for index, slot in enumerate(slots):
        own = "_".join(slot.channel_names).lower()
        free = [name for name in shapes if name not in chosen.values()]
        namesakes = [name for name in free if respelt(name).lower() == own]
        if index not in chosen and namesakes:
            chosen[index] = namesakes[0]
    left = [index for index in range(len(slots)) if index not in chosen]
    free = [name for name in shapes if name not in chosen.values()]
    if len(left) == len(free) and (
        len(free) == 1
        or (is_ordered and all(fits(slots[i], name) for i, name in zip(left, free, strict=True)))
    ):
        chosen |= dict(zip(left, free, strict=True))
    for index, slot in enumerate(slots):
        if index in chosen:
            continue
        fitting = [name for name in shapes if name not in chosen.values() and fits(slot, name)]
        if len(fitting) != 1:
            flag = " or with --output-tensor" if side == "output" else ""
            raise ShapeError(
                f"{'Several' if fitting else 'None'} of the model's {side}s could hold {slot}. "
                f"They are: {listing}. Check the channels and the window, and name the tensor "
                f'in the spec (name = "..."){flag}.'
            )
        chosen[index] = fitting[0]
    return [chosen[index] for index in range(len(slots))]
