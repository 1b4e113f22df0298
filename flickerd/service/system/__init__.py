"""Signals, logs and systemd."""
