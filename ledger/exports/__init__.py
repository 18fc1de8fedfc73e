"""Files for others: statements, bills and the journal."""
