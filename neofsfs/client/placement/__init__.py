"""Policies, the network map, and which nodes hold an object."""
