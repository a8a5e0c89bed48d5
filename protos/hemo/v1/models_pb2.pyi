from google.protobuf import struct_pb2 as _struct_pb2
from hemo.v1 import signals_pb2 as _signals_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class OutputKind(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    OUTPUT_KIND_UNSPECIFIED: _ClassVar[OutputKind]
    OUTPUT_KIND_WAVEFORM: _ClassVar[OutputKind]
    OUTPUT_KIND_BEAT: _ClassVar[OutputKind]
    OUTPUT_KIND_WINDOW: _ClassVar[OutputKind]
OUTPUT_KIND_UNSPECIFIED: OutputKind
OUTPUT_KIND_WAVEFORM: OutputKind
OUTPUT_KIND_BEAT: OutputKind
OUTPUT_KIND_WINDOW: OutputKind

class ListModelsRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ListModelsResponse(_message.Message):
    __slots__ = ("models",)
    MODELS_FIELD_NUMBER: _ClassVar[int]
    models: _containers.RepeatedCompositeFieldContainer[Model]
    def __init__(self, models: _Optional[_Iterable[_Union[Model, _Mapping]]] = ...) -> None: ...

class GetModelRequest(_message.Message):
    __slots__ = ("model",)
    MODEL_FIELD_NUMBER: _ClassVar[int]
    model: str
    def __init__(self, model: _Optional[str] = ...) -> None: ...

class GetModelResponse(_message.Message):
    __slots__ = ("model",)
    MODEL_FIELD_NUMBER: _ClassVar[int]
    model: Model
    def __init__(self, model: _Optional[_Union[Model, _Mapping]] = ...) -> None: ...

class ModelId(_message.Message):
    __slots__ = ("name", "version", "digest")
    NAME_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    name: str
    version: int
    digest: str
    def __init__(self, name: _Optional[str] = ..., version: _Optional[int] = ..., digest: _Optional[str] = ...) -> None: ...

class Model(_message.Message):
    __slots__ = ("id", "description", "versions", "aliases", "inputs", "needs_cuff", "outputs", "rate_hz", "min_input_rate_hz", "window_s", "hop_s", "look_ahead_s", "warm_up_s", "priority", "scores", "card")
    class AliasesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    ID_FIELD_NUMBER: _ClassVar[int]
    DESCRIPTION_FIELD_NUMBER: _ClassVar[int]
    VERSIONS_FIELD_NUMBER: _ClassVar[int]
    ALIASES_FIELD_NUMBER: _ClassVar[int]
    INPUTS_FIELD_NUMBER: _ClassVar[int]
    NEEDS_CUFF_FIELD_NUMBER: _ClassVar[int]
    OUTPUTS_FIELD_NUMBER: _ClassVar[int]
    RATE_HZ_FIELD_NUMBER: _ClassVar[int]
    MIN_INPUT_RATE_HZ_FIELD_NUMBER: _ClassVar[int]
    WINDOW_S_FIELD_NUMBER: _ClassVar[int]
    HOP_S_FIELD_NUMBER: _ClassVar[int]
    LOOK_AHEAD_S_FIELD_NUMBER: _ClassVar[int]
    WARM_UP_S_FIELD_NUMBER: _ClassVar[int]
    PRIORITY_FIELD_NUMBER: _ClassVar[int]
    SCORES_FIELD_NUMBER: _ClassVar[int]
    CARD_FIELD_NUMBER: _ClassVar[int]
    id: ModelId
    description: str
    versions: _containers.RepeatedScalarFieldContainer[int]
    aliases: _containers.ScalarMap[str, int]
    inputs: _containers.RepeatedCompositeFieldContainer[ModelInput]
    needs_cuff: bool
    outputs: _containers.RepeatedCompositeFieldContainer[ModelOutput]
    rate_hz: float
    min_input_rate_hz: float
    window_s: float
    hop_s: float
    look_ahead_s: float
    warm_up_s: float
    priority: int
    scores: _struct_pb2.Struct
    card: str
    def __init__(self, id: _Optional[_Union[ModelId, _Mapping]] = ..., description: _Optional[str] = ..., versions: _Optional[_Iterable[int]] = ..., aliases: _Optional[_Mapping[str, int]] = ..., inputs: _Optional[_Iterable[_Union[ModelInput, _Mapping]]] = ..., needs_cuff: bool = ..., outputs: _Optional[_Iterable[_Union[ModelOutput, _Mapping]]] = ..., rate_hz: _Optional[float] = ..., min_input_rate_hz: _Optional[float] = ..., window_s: _Optional[float] = ..., hop_s: _Optional[float] = ..., look_ahead_s: _Optional[float] = ..., warm_up_s: _Optional[float] = ..., priority: _Optional[int] = ..., scores: _Optional[_Union[_struct_pb2.Struct, _Mapping]] = ..., card: _Optional[str] = ...) -> None: ...

class ModelInput(_message.Message):
    __slots__ = ("signal", "required")
    SIGNAL_FIELD_NUMBER: _ClassVar[int]
    REQUIRED_FIELD_NUMBER: _ClassVar[int]
    signal: _signals_pb2.Signal
    required: bool
    def __init__(self, signal: _Optional[_Union[_signals_pb2.Signal, str]] = ..., required: bool = ...) -> None: ...

class ModelOutput(_message.Message):
    __slots__ = ("name", "unit", "kind")
    NAME_FIELD_NUMBER: _ClassVar[int]
    UNIT_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    name: str
    unit: str
    kind: OutputKind
    def __init__(self, name: _Optional[str] = ..., unit: _Optional[str] = ..., kind: _Optional[_Union[OutputKind, str]] = ...) -> None: ...
