"""The subcommands, one module for each group, and the flags and progress bar that they share."""
