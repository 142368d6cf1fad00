"""This machine: its FUSE set-up, its directories, its mount table and the way to a running mount."""
