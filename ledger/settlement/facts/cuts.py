"""What a request from Kafka may see.

Partitions are read at their own pace, so by the time a run can start, the log may hold messages that were
published after its request. The run is made blind to those, and so gives the same statement whatever the pace.
"""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from datetime import date

import numpy as np

from ledger.domain.billing_period import Cutoff
from ledger.domain.run_queue import QueueState, RunRequested
from ledger.settlement.facts import ranges
from ledger.store import receipts
from ledger.store.log import LATEST, Log

OFFSETS = "kafka:"  # the prefix of each partition's next offset in the tracking table


def ready(waiting: Sequence[RunRequested], offsets: Mapping[str, int]) -> list[RunRequested]:
    """Those that can start. One from Kafka waits for its cut and for earlier ones; one from a file does not."""
    firsts = {
        asked.origin.place: asked for asked in reversed(waiting) if asked.cut is not None
    }.values()

    def turn(asked: RunRequested) -> tuple[int, date, str, int]:
        # Where the cuts leave the order of two partitions' requests open, their dates decide.
        earlier = sum(_covers(asked, other) and not _covers(other, asked) for other in firsts)
        return earlier, asked.request.date, asked.request.period, asked.receipt

    first = min(firsts, key=turn, default=None)
    return [
        asked
        for asked in waiting
        if asked.cut is None
        or (
            asked is first
            and all(offsets.get(place, 0) >= offset for place, offset in asked.cut.items())
        )
    ]


def _covers(asked: RunRequested, other: RunRequested) -> bool:
    return other.origin.offset < (asked.cut or {}).get(other.origin.place, 0)


def cutoff_of(log: Log, cut: Mapping[str, int] | None, queue: QueueState) -> Cutoff:
    position = log.head().position
    if cut is None:
        return Cutoff(position)
    # What one posted run has seen, no later run may miss: a claim would seem to have been withdrawn.
    unseen = ranges.joined([*queue.hidden, (queue.seen + 1, LATEST)])
    beyond = {place for place, offset in log.tracked(OFFSETS).items() if offset > cut.get(place, 0)}
    late: ranges.Ranges = []
    repeats: dict[int, int] = {}
    for batch in receipts.batches_backwards(log, position):
        stop = batch.first + sum(span.count for span in batch.spans)
        if not beyond or stop <= unseen[0][0]:
            break
        repeats |= batch.repeats
        for span in reversed(batch.spans):
            start = first = stop - span.count
            if span.topic and span.place in beyond:
                offset = cut.get(span.place, 0)
                if span.first_offset <= offset:
                    beyond.remove(span.place)
                    first = batch.first + bisect_left(
                        batch.senders.offsets, offset, start - batch.first, stop - batch.first
                    )
                late.append((first, stop - 1))
            stop = start
    hidden = ranges.without(ranges.joined(late), ranges.complement(unseen))
    # A message counts as early if any copy of it was.
    copies, originals = np.array([*repeats.items()], np.int64).reshape(-1, 2).T
    return Cutoff(
        position,
        ranges.without(hidden, ranges.of(originals[~ranges.within(hidden, copies)].tolist())),
    )
