"""The process that holds a mount: its plan, its start, its log and its metrics."""
