"""Transitional: import from `ledger.settlement.facts.stored_rows`."""

from ledger.settlement.facts.stored_rows import StoredRows as StoredRows  # transitional
