"""The local machine: its FUSE set-up, directories and mount table, and the control socket of a running mount."""
