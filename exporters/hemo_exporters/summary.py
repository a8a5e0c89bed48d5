"""What an export did, for the person who asked for it to check."""

from collections.abc import Iterator

from hemo_registry import BUNDLED, Catalog, Registry, Version
from hemo_registry.examples import example_feeds
from hemo_registry.runtime import open_session
from hemo_registry.versions import ONNX_FILE
from hemo_signals.recording import RELATIVE_UNIT

_LEAST_ARTERIAL_MMHG = 20


def summarise(version: Version) -> Iterator[str]:
    name, source = version.id.name, version.manifest.source
    registry = version.path.parents[1]
    yield f"Published {version.id} in {registry}"
    for tensor in version.manifest.interface.inputs:
        sources = ", ".join(channel.source for channel in tensor.channels)
        layout = f", {tensor.layout}" if tensor.is_waveform else ""
        yield f"  input {source.tensors[tensor.name]}{layout}: {sources}"
    yield from _outputs(version)
    yield f"  largest difference from {source.framework}: {source.max_difference:.2g}"
    entry = next(entry for entry in Catalog(registry).entries() if entry.reference == name)
    if entry.default_version != version.id.version:
        yield (
            f"{name} still means version {entry.default_version}. To switch: "
            f"hemo models alias {name} production {version.id.version}"
        )
    if name in Registry(BUNDLED).names():
        yield f"It hides the bundled model of that name, which is now bundled/{name}."


def _outputs(version: Version) -> Iterator[str]:
    """A range on a simulated patient shows at once a scale that was forgotten."""
    interface, names = version.manifest.interface, version.manifest.source.tensors
    session = open_session(version.read(ONNX_FILE))
    for tensor in interface.outputs:
        (answer,) = session.run([tensor.name], example_feeds(interface, batch=1))
        rows = answer[0].T if tensor.layout == "channels-last" else answer[0]
        for channel, row in zip(
            tensor.channels, rows.reshape(len(tensor.channels), -1), strict=True
        ):
            values = row * channel.scale + channel.offset
            span = f"{values.min():.4g}" + (f" to {values.max():.4g}" if len(values) > 1 else "")
            yield f"  output {names[tensor.name]}: {channel.name}, {span} on a simulated patient"
            is_pressure = channel.unit != RELATIVE_UNIT and not channel.name.endswith(".spread")
            if channel.site == "ABP" and is_pressure and values.max() < _LEAST_ARTERIAL_MMHG:
                yield "    Too low for mmHg. Does it need --output-scale and --output-offset?"
