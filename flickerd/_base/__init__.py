"""Small pieces that several layers share."""
