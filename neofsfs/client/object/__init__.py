"""Headers, hashes and single requests of the object service."""
