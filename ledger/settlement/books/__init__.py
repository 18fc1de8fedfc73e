"""What the ledger has decided: access to the aggregates, the outbox and mirrors."""
