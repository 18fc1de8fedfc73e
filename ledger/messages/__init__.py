"""The messages that the ledger accepts and publishes, and the code that reads and checks them."""
