"""Another meter's log of ten-minute Pst: its records, and its comparison with the store."""
