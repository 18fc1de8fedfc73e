"""Transitional: import `fact_stream` from `ledger.settlement.facts.facts`."""

from ledger.settlement.facts.facts import fact_stream as fact_stream  # transitional
