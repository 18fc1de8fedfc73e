"""Transitional: these are now methods of `Books`."""

from ledger.settlement.books.books import Books

started_claims = Books.started_claims  # transitional
history_of = Books.claim_history  # transitional
