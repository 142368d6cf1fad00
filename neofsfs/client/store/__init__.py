"""Sending one signed object to its holders."""
