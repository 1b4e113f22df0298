"""The Thévenin impedance that the load sees, by each of the three methods."""
