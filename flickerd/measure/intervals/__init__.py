"""The ten-minute and two-hour intervals, and the records that they give."""
