"""From a field's cells to typed values in the ledger's units."""
