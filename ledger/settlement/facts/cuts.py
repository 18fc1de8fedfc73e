"""Decide when a request from Kafka can run, and which messages its run may see.

A request's cut is the offset of each inbound partition when the request was published. Partitions
are read at different speeds, so the log may already hold later messages when the run starts. Those
are hidden from the run, so that its statement does not depend on the speed of reading.
Acceptances and approvals wait their turn among the requests, and have cuts in the same way.
"""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from datetime import date

import numpy as np

from ledger.domain.acceptances import AcceptanceQueued
from ledger.domain.approvals import ApprovalQueued
from ledger.domain.billing_period import Cutoff
from ledger.domain.run_queue import QueueState, RunQueue, RunRequested
from ledger.settlement.facts import acceptance_queue, approval_queue, ranges
from ledger.store import receipts
from ledger.store.log import LATEST, Log
from ledger.store.records import MessagesReceived
from ledger.store.repository import Aggregates

# The tracking table stores each partition's next offset under this prefix.
OFFSETS = "kafka:"

QueuedMessage = RunRequested | AcceptanceQueued | ApprovalQueued


def list_waiting(log: Log) -> list[QueuedMessage]:
    """Return the requests, acceptances and approvals that have not had their turn, oldest first."""
    position = log.head().position
    open_runs = Aggregates(log, position).get(RunQueue).state.open.values()
    waiting: list[QueuedMessage] = [run.submission for run in open_runs if not run.is_held]
    waiting += acceptance_queue.list_waiting(log, position)
    waiting += approval_queue.list_waiting(log, position)
    return sorted(waiting, key=lambda queued: queued.receipt)


def ready(waiting: Sequence[QueuedMessage], offsets: Mapping[str, int]) -> list[QueuedMessage]:
    """Return the waiting requests that can start, given each partition's next offset.

    A request from a file can always start. A request from Kafka can start when it is the earliest
    one and every partition has been read up to its cut.
    """
    earliest = _find_earliest_from_kafka(waiting)
    startable = []
    for request in waiting:
        if request.cut is None or (request is earliest and _has_reached(offsets, request.cut)):
            startable.append(request)
    return startable


def _has_reached(offsets: Mapping[str, int], cut: Mapping[str, int]) -> bool:
    """Return whether every partition has been read up to its offset in a request's cut."""
    return all(offsets.get(partition, 0) >= offset for partition, offset in cut.items())


def _find_earliest_from_kafka(waiting: Sequence[QueuedMessage]) -> QueuedMessage | None:
    """Return the Kafka request that was published first, or None if there is no Kafka request.

    Where the cuts do not show the order of two partitions' requests, their dates decide, and an
    acceptance or an approval comes before a request for a run.
    """
    first_by_partition: dict[str, QueuedMessage] = {}
    for request in waiting:
        if request.cut is not None:
            first_by_partition.setdefault(request.origin.place, request)
    candidates = list(first_by_partition.values())

    def publication_order(request: QueuedMessage) -> tuple[int, date, str, int]:
        """Sort by the number of requests that were certainly published earlier, then by date."""
        earlier_count = sum(
            _is_within_cut(other, request) and not _is_within_cut(request, other)
            for other in candidates
        )
        if isinstance(request, ApprovalQueued):
            return earlier_count, date.min, "", request.receipt
        if isinstance(request, AcceptanceQueued):
            return earlier_count, date.min, request.acceptance.period, request.receipt
        return earlier_count, request.request.date, request.request.period, request.receipt

    return min(candidates, key=publication_order, default=None)


def _is_within_cut(request: QueuedMessage, later_request: QueuedMessage) -> bool:
    """Return whether `request` was already on its partition when the later cut was taken."""
    cut = later_request.cut or {}
    return request.origin.offset < cut.get(request.origin.place, 0)


def are_adjacent(earlier: QueuedMessage, later: QueuedMessage) -> bool:
    """Return whether `later` came directly after `earlier`, with no other message between them.

    A message from Kafka has a cut, which is where each partition ended when it was published. Other
    messages have none, and are compared by their receipt numbers.
    """
    if earlier.cut is None or later.cut is None:
        return earlier.cut == later.cut and later.receipt == earlier.receipt + 1
    own_partition = earlier.origin.place
    cut_after_earlier = earlier.cut | {own_partition: earlier.cut[own_partition] + 1}
    return later.cut == cut_after_earlier


def cutoff_of(log: Log, cut: Mapping[str, int] | None, queue: QueueState) -> Cutoff:
    """Return what a run may see: the whole log, less the Kafka messages published after its cut.

    A message that a posted run has seen is never hidden, because a claim that disappeared from a
    later run would look withdrawn.

    `cut` has an offset for each Kafka partition, or is None if the run may see everything. The
    result has the log's last position and the ranges of receipts to hide. A receipt is the number
    that a message gets on arrival.
    """
    position = log.head().position
    if cut is None:
        return Cutoff(position)
    never_seen = ranges.joined([*queue.hidden, (queue.seen + 1, LATEST)])
    late, original_by_copy = _find_late_receipts(
        log, position, cut, oldest_receipt=never_seen[0][0]
    )
    # Hide the messages that are both late and never seen by a posted run.
    hidden = ranges.without(late, ranges.complement(never_seen))

    # A message stays visible if any copy of it was published before the cut.
    copies = np.array(list(original_by_copy), np.int64)
    visible_copies = copies[~ranges.within(hidden, copies)].tolist()
    visible_originals = ranges.from_numbers(original_by_copy[copy] for copy in visible_copies)
    return Cutoff(position, ranges.without(hidden, visible_originals))


def _find_late_receipts(
    log: Log, position: int, cut: Mapping[str, int], oldest_receipt: int
) -> tuple[ranges.Ranges, dict[int, int]]:
    """Read batches backwards from `position` to find the messages published after the cut.

    The search ends when every partition is back at its cut, or at `oldest_receipt`.

    Returns:
        The receipts of those messages, and the original receipt of each duplicate that was passed.
    """
    past_cut = {
        partition
        for partition, offset in log.tracked(OFFSETS).items()
        if offset > cut.get(partition, 0)
    }
    late: ranges.Ranges = []
    originals: dict[int, int] = {}
    for batch in receipts.batches_backwards(log, position):
        stop = batch.first + sum(span.count for span in batch.spans)
        if not past_cut or stop <= oldest_receipt:
            break
        originals |= batch.repeats
        for span in reversed(batch.spans):
            start = stop - span.count
            if span.topic and span.place in past_cut:
                cut_offset = cut.get(span.place, 0)
                first_late = start
                if span.first_offset <= cut_offset:
                    past_cut.remove(span.place)
                    first_late = _find_receipt_at_offset(batch, range(start, stop), cut_offset)
                late.append((first_late, stop - 1))
            stop = start
    return ranges.joined(late), originals


def _find_receipt_at_offset(batch: MessagesReceived, candidates: range, offset: int) -> int:
    """Return the first of one partition's receipts whose Kafka offset is at least `offset`."""
    low = candidates.start - batch.first
    high = candidates.stop - batch.first
    return batch.first + bisect_left(batch.senders.offsets, offset, low, high)
