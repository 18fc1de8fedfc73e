"""What the ledger decided: the aggregates, the outbox and mirrors."""
