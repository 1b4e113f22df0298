"""Child processes, and the messages between processes."""
