"""Error sources: the budgets that declare them, and their contributions to each figure."""
