"""Streaming filters, phasors and cycles."""
