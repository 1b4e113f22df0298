"""Rows that carry their own times."""
