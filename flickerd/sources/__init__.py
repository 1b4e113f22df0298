"""Where samples come from: the card, and each file format."""
