"""Files for others: statements and the journal."""
