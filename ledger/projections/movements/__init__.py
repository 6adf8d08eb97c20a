"""Which figure of a movement is booked, and how much of it falls in each period."""
