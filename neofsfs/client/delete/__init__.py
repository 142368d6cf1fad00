"""Tombstones and locks, and their delivery to every holder."""
