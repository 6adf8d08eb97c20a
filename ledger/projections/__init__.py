"""From events to quantities: mass in vacuum, volume at 15 °C, and the errors behind them."""
