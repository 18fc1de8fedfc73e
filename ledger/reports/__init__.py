"""Read-only views of the ledger: status, accounts, claims, documents and bills."""
