"""Reports that are read from quantities and balances. None of them records anything."""
