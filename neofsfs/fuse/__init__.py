"""The kernel side: the pyfuse3 operations class, the mount's lifecycle and its control channel."""
