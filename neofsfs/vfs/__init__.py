"""POSIX semantics on local state: the namespace, open files and read-ahead."""
