"""The ledger's inputs: intake, refusals, revisions, interval rows and registrations."""
