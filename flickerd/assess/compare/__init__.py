"""Our Pst against another meter's: the offset between the clocks, the bias and the scatter."""
