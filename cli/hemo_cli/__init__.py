import os

# Both are read as their library loads. numpy would start a thread for each of the host's cores,
# whatever the container's limit, and gRPC would print its notes between our own lines.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("GRPC_VERBOSITY", "ERROR")
