"""Subscribers that serve the results by another protocol, each as a process of its own."""
