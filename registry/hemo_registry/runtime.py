"""Opens an ONNX file. Exports are checked on what the server runs."""

import os

os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # Read on import, so it has to come first.

import onnxruntime

onnxruntime.disable_telemetry_events()


def open_session(onnx: bytes) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    # Left alone it starts a thread for each of the host's cores, whatever the container's limit.
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4  # Failures arrive as exceptions.
    return onnxruntime.InferenceSession(onnx, options, providers=["CPUExecutionProvider"])
