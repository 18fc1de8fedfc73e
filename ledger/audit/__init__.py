"""Explains, verifies, replays and reconciles what the ledger has issued. Nothing here posts."""
