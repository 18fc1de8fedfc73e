"""What the ledger was told: intake, refusals, revisions and the registry."""
