"""Tests of the signal itself: lost samples, clipping, wiring, dips and swells."""
