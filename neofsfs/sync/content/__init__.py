"""Keeps file content on this machine: downloads, copies of stored files, and syncs of the local disk."""
