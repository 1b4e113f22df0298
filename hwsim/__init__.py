"""A simulated NI USB-6356 and the grid behind it."""
