"""Searching a container: paging, merging the nodes' answers, and judging completeness."""
