"""The process that reads one card."""
