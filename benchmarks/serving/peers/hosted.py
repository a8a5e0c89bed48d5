"""hemoserve's pipeline and bundled ONNX files, as bytes in and bytes out, for a peer to host."""

from collections.abc import Iterator

from hemo_registry import Catalog
from hemo_server.edge.decoding import RequestDecoder
from hemo_server.loading import LoadedModel
from hemo_server.pipeline import GATE_NAME, Bed, Models, estimate
from hemo_server.settings import Settings
from hemo_wire.responses import encode_response

MODEL = "abp"
LIMITS = Settings()


def load_models() -> Models:
    return Models(*(LoadedModel.load(Catalog(None).resolve(name)) for name in (MODEL, GATE_NAME)))


def answer(data: bytes, models: Models) -> bytes:
    recording = RequestDecoder(LIMITS).decode(data).recording
    return encode_response(estimate(recording, models)).SerializeToString()


class HostedBed:
    def __init__(self, models: Models) -> None:
        self._models, self._bed, self._decoder = models, Bed(), RequestDecoder(LIMITS)
        self._received = 0

    def answers(self, data: bytes) -> Iterator[bytes]:
        self._received += 1
        chunk = self._decoder.decode(data).recording
        for result in self._bed.feed(chunk, self._models) or [self._bed.status(self._models)]:
            yield encode_response(result, requests_answered=self._received).SerializeToString()
