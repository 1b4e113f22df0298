"""Which channels of a recording are v1, v2 and i: by option, unit, name and content."""
