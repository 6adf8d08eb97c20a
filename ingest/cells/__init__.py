"""What a heading or a cell says: words, units, numbers, dates and names."""
