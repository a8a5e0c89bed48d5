"""gRPC at the edge of the server. Protobuf types go no further than this package."""
