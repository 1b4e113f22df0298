"""Recordings in each file format, and what their channels hold."""
