"""Threads, counters, protobuf helpers and the dialects of networks."""
