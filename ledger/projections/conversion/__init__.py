"""From an amount as read to mass in vacuum and volume at 15 °C, with its uncertainty."""
