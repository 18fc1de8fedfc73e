"""Transitional: import from `ledger.settlement.facts.row_resolution`."""

from ledger.settlement.facts.row_resolution import changed_rows as changed_rows  # transitional
