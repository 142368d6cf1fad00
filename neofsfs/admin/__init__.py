"""What the `neofs-mount` commands do inside a running mount."""
