"""Transitional: use `ledger.settlement.facts.stored_rows`."""

from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.stored_rows import StoredRows, parse_row_stream


class DayRows:  # transitional
    @staticmethod
    def read(facts: Facts, stream: str) -> StoredRows:
        return StoredRows(facts, *parse_row_stream(stream))
