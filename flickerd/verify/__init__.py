"""Checks that a user runs on the meter and the card."""
