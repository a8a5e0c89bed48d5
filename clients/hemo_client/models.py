"""What a server says of a model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from google.protobuf.json_format import MessageToDict

from hemo.v1 import models_pb2
from hemo_signals import ModelId
from hemo_wire import enums
from hemo_wire.responses import decode_model_id

_KINDS = {
    models_pb2.OUTPUT_KIND_WAVEFORM: "waveform",
    models_pb2.OUTPUT_KIND_BEAT: "beat",
    models_pb2.OUTPUT_KIND_WINDOW: "window",
}


@dataclass(frozen=True)
class ModelOutput:
    name: str
    unit: str
    kind: str  # How often it is given: "waveform", "beat" or "window".


@dataclass(frozen=True, kw_only=True)
class ModelInfo:
    """One version of a model. `Model` in models.proto explains each field."""

    id: ModelId
    description: str
    versions: tuple[int, ...]
    aliases: Mapping[str, int]
    required_signals: tuple[str, ...]
    helping_signals: tuple[str, ...]
    needs_cuff: bool
    outputs: tuple[ModelOutput, ...]
    rate_hz: float
    min_input_rate_hz: float
    window_s: float
    hop_s: float
    look_ahead_s: float
    warm_up_s: float
    priority: int
    scores: Mapping[str, Any]
    card: str


def decode_model(message: models_pb2.Model) -> ModelInfo:
    def signals(*, required: bool) -> tuple[str, ...]:
        chosen = (entry.signal for entry in message.inputs if entry.required == required)
        return tuple(enums.SIGNALS.get(signal, "unknown") for signal in chosen)

    return ModelInfo(
        id=decode_model_id(message.id),
        description=message.description,
        versions=tuple(message.versions),
        aliases=dict(message.aliases),
        required_signals=signals(required=True),
        helping_signals=signals(required=False),
        needs_cuff=message.needs_cuff,
        outputs=tuple(
            ModelOutput(output.name, output.unit, _KINDS.get(output.kind, "unknown"))
            for output in message.outputs
        ),
        rate_hz=message.rate_hz,
        min_input_rate_hz=message.min_input_rate_hz,
        window_s=message.window_s,
        hop_s=message.hop_s,
        look_ahead_s=message.look_ahead_s,
        warm_up_s=message.warm_up_s,
        priority=message.priority,
        scores=MessageToDict(message.scores),
        card=message.card,
    )
