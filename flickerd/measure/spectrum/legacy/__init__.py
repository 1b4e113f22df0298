"""Flicker indices that came before Pst."""
