"""The running service: its processes, its store and its sockets."""
