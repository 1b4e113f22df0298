"""The main process, which runs the others."""
