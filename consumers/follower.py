"""`wesm-kafka follow`: keeps a mirror from the ledger topic."""

from collections.abc import Sequence
from dataclasses import replace

from consumers.cluster import Offsets
from consumers.feed import Fetch
from consumers.logs import say
from consumers.pipeline import Pipeline, report
from consumers.records import records_of
from ledger.errors import LedgerError
from ledger.messages.origin import Refusal
from ledger.settlement.books import mirror
from ledger.settlement.books.mirror import ReceivedEvent
from ledger.store.log import Log


class Follower(Pipeline):
    READS = ("ledger",)

    adopt = staticmethod(mirror.become_mirror)

    def check(self, fetches: Sequence[Fetch]) -> list[ReceivedEvent | Refusal]:
        each = (records_of(s.records, self.offsets[s.partition], mirror.TOPIC) for s in fetches)
        return [mirror.decode_event(record) for some in each for record in some]

    def commit(
        self, log: Log, fetches: Sequence[Fetch], prepared: list[ReceivedEvent | Refusal]
    ) -> None:
        done = list(fetches)
        with self.offsets.committing(log, done) as marks:
            new = [heard for heard in prepared if heard.origin.offset >= marks[heard.origin.place]]
            followed = mirror.follow(log, new)
            if stop := followed.stop:  # keep what came before it, and stay in front of it
                at = [self.offsets[fetch.partition] for fetch in done].index(stop.origin.place)
                before = [
                    record for record in done[at].records if record.offset < stop.origin.offset
                ]
                done[at:] = [replace(done[at], end=stop.origin.offset, records=before)]
        report(followed.refusals)
        if followed.events:
            counts = {"events": followed.events, "repeats": followed.repeats}
            say("info", "batch.committed", f"applied {followed.events:,} events", **counts)
        if stop:
            raise LedgerError(str(stop))

    async def settle(self, ends: Offsets, stored: Offsets) -> None:
        """A mirror decides nothing and publishes nothing."""
