"""Containers, accounts, permissions and audits of stored copies."""
