"""Repeats the decisions that needed no request: collections and redistributions."""

from collections.abc import Iterator
from functools import partial

from msgspec import Struct

from ledger.audit.run_repeats import Repeat
from ledger.messages.outbound import InstallmentCollected, LumpSumRedistributed
from ledger.settlement.runs import unrequested
from ledger.store.log import Log, Stored


class UnrequestedRepeats:
    """Is shown the log's events in order, from any position on."""

    def __init__(self, log: Log) -> None:
        self.log = log
        self._collected = 0  # the position of the latest collection

    def note(self, row: Stored, body: Struct) -> Iterator[Repeat]:
        if isinstance(body, InstallmentCollected | LumpSumRedistributed):
            if row.position != self._collected + 1 or isinstance(body, LumpSumRedistributed):
                yield f"event {row.position} ({row.topic})", partial(self._problems, row, body)
            self._collected = row.position if isinstance(body, InstallmentCollected) else 0

    def _problems(self, row: Stored, body: InstallmentCollected | LumpSumRedistributed) -> Iterator[str]:
        again = unrequested.repeated(self.log, row.position - 1, body)
        if not again or [each.body for each in self.log.starting_at(row.position, len(again))] != again:
            yield "the facts known then give other amounts"
