"""Commands, options and configuration; wires the other packages together."""
