"""NI's driver and its gRPC Device Server, over the simulated cards."""
