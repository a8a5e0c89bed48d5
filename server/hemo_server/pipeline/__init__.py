"""The per-bed pipeline, from samples to estimates. It knows nothing of I/O or protobuf."""

from hemo_server.pipeline.bed import Bed, estimate
from hemo_server.pipeline.model import GATE_NAME, Model, ModelFailedError, Models

__all__ = ["GATE_NAME", "Bed", "Model", "ModelFailedError", "Models", "estimate"]
