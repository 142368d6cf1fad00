"""Uploading a file: splitting it, resuming, and cleaning up after a failure."""
