"""Brings what other writers stored into the local tree."""
