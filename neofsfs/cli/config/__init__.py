"""The options, and the flags, variables and files that set them."""
