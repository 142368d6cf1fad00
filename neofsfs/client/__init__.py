"""A blocking, thread-safe NeoFS client that knows nothing of files."""
