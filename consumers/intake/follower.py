"""`wesm-kafka follow`: keeps a mirror ledger up to date from the ledger topic."""

from collections.abc import Sequence
from dataclasses import replace

from consumers import logs
from consumers.intake.pipeline import Pipeline, log_refusals
from consumers.kafka.records import to_ledger_records
from consumers.kafka.subscriber import FetchedRange
from ledger.diagnostics import plural
from ledger.errors import LedgerError
from ledger.messages.origin import Origin, Refusal
from ledger.settlement.books import mirror
from ledger.settlement.books.mirror import ReceivedEvent
from ledger.store.log import Log


class Follower(Pipeline[ReceivedEvent | Refusal]):
    """Applies published events to a mirror. It performs no runs and publishes nothing."""

    READS = ("ledger",)

    @staticmethod
    def adopt_store(log: Log) -> None:
        mirror.become_mirror(log)

    def parse(self, ranges: Sequence[FetchedRange]) -> list[ReceivedEvent | Refusal]:
        """Decode the fetched records as another ledger's published events, or refuse them."""
        events: list[ReceivedEvent | Refusal] = []
        for fetched in ranges:
            place = self.offsets.places[fetched.partition]
            records = to_ledger_records(fetched.records, place, mirror.TOPIC)
            events += map(mirror.decode_event, records)
        return events

    def commit(
        self, log: Log, ranges: Sequence[FetchedRange], parsed: list[ReceivedEvent | Refusal]
    ) -> None:
        """Apply a batch's new events. At one that cannot be applied, keep the earlier and halt."""
        applied_ranges = list(ranges)
        with self.offsets.committing(log, applied_ranges) as stored:
            by_place = {self.offsets.places[partition]: stored[partition] for partition in stored}
            new = [event for event in parsed if event.origin.offset >= by_place[event.origin.place]]
            result = mirror.follow(log, new)
            if result.stop:
                applied_ranges[:] = self._truncate_before(ranges, result.stop.origin)
        log_refusals(result.refusals)
        if result.events:
            message = f"applied {plural(result.events, 'event')}"
            logs.info("batch.committed", message, events=result.events, repeats=result.repeats)
        if result.stop:
            origin = result.stop.origin
            raise LedgerError(result.stop.problem.located(str(origin), offset=origin.offset))

    def _truncate_before(
        self, ranges: Sequence[FetchedRange], origin: Origin
    ) -> list[FetchedRange]:
        """Return the part of a batch that comes before the record at `origin`."""
        earlier_ranges = []
        for fetched in ranges:
            if self.offsets.places[fetched.partition] == origin.place:
                records = [record for record in fetched.records if record.offset < origin.offset]
                earlier_ranges.append(replace(fetched, end=origin.offset, records=records))
                break
            earlier_ranges.append(fetched)
        return earlier_ranges
