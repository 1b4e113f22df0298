"""A flickermeter that says whose flicker it is."""
