"""Pure streaming mathematics: blocks in, records out. No I/O, clock, thread or log."""
