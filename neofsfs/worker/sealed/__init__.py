"""Encrypted containers. The mount process and the other jobs see plain text only."""
