"""gRPC channels, one peer for each node, and the pool of peers."""
