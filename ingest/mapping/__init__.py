"""From headed columns to a kind of measurement and its fields."""
