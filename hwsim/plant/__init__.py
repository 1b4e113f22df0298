"""Three-phase plants with arcs, motors, filter banks and converters, solved step by step."""
