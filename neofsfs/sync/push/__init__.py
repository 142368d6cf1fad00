"""Carries local changes to the container, as uploads and deletions."""
