"""The card, its driver, and NI's gRPC Device Server in front of them."""
