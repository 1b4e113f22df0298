"""PQDIF, the Power Quality Data Interchange Format of IEEE 1159.3."""
