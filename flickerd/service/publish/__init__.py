"""Where records go: the store, the sockets and the metrics."""
