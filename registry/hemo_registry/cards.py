"""The model card of a version whose author wrote none."""

from hemo_registry.interface import Interface


def takes(interface: Interface) -> list[str]:
    """Name a model's inputs for people."""
    signals = [
        f"{signal} (if any)" if signal in interface.helping else signal
        for signal in interface.signals
    ]
    return signals + ["cuff"] * interface.needs_cuff


def gives(interface: Interface) -> list[str]:
    return [channel.name for tensor in interface.outputs for channel in tensor.channels]


def default_card(name: str, description: str, interface: Interface) -> str:
    paragraphs = (
        f"# {name}",
        description,
        f"Takes {', '.join(takes(interface))} at {interface.rate_hz:g} Hz, "
        f"in windows of {interface.window_s:g} s. Gives {', '.join(gives(interface))}.",
        "No model card came with this version, so its training data and its limits are unknown. "
        f"`hemo evaluate {name} --data DIR` scores it on your own recordings.",
        "Research software, not a medical device.",
    )
    return "\n\n".join(filter(None, paragraphs)) + "\n"
