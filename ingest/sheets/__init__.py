"""From a grid of text to headed columns."""
